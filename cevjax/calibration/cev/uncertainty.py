"""The covariance of fitted parameters."""

import numpy as np

from cevjax.calibration.cev.linearisation import Linearisation

_WORST_CONDITION = 1e7  # of the Jacobian; beyond it one direction is numerical noise


def covariance(at: Linearisation, shifts: np.ndarray) -> np.ndarray:
    """The covariance of (sigma, alpha), NaN for one that is fixed, on a bound or undetermined.

    It is the sandwich estimate known as HC3, which does not assume that the weights match the noise.

    Args:
        shifts: How the residuals move if an implied yield is off by its standard error; a column for each.
    """
    result = np.full((2, 2), np.nan)
    is_inside = (at.parameters > at.bounds.low) & (at.parameters < at.bounds.high)
    jacobian, curvature = at.jacobian[:, is_inside], at.influence**3
    weighted = jacobian * np.sqrt(curvature)[:, None]
    if not 0 < is_inside.sum() < len(jacobian) or not np.linalg.cond(weighted) < _WORST_CONDITION:
        return result
    response = np.linalg.solve(weighted.T @ weighted, jacobian.T)
    leverage = curvature * (jacobian * response.T).sum(axis=1)
    # However well a quote is matched, it is known no better than the pricer resolves it.
    pulls = np.hypot(at.influence * at.residual / np.maximum(1 - leverage, 1e-6), at.noise)
    moves = np.hstack([response * pulls, (response * curvature) @ shifts])
    moves *= np.array([at.parameters[0], 1.0])[is_inside, None]
    result[np.ix_(is_inside, is_inside)] = moves @ moves.T
    return result
