"""Minimises several fits side by side, by Levenberg-Marquardt inside the bounds."""

from collections.abc import Mapping

import numpy as np

from cevjax.calibration.cev.linearisation import Linearisation, Outcome
from cevjax.calibration.cev.objective import Coordinates, Objective
from cevjax.calibration.least_squares import MOST_STEPS, LevenbergMarquardt, Quadratic

_FIRST_DAMPING = 1e-5


class _Search:
    """One fit's progress: the best point so far, and the parameters to try next."""

    def __init__(self, coordinates: Coordinates, first: Linearisation) -> None:
        self._coordinates, self.best, self.converged = coordinates, first, first.is_settled
        self._solver = LevenbergMarquardt(self._quadratic(first), _FIRST_DAMPING)

    @property
    def is_over(self) -> bool:
        return self.converged or self._solver.is_stuck

    @property
    def trial(self) -> np.ndarray:
        return self._coordinates.parameters(self._solver.trial)

    def learn(self, tried: Linearisation) -> None:
        if self._solver.accepts(self._coordinates.of(tried.parameters), tried.loss):
            self.best, self.converged = tried, tried.is_settled
            self._solver.move_to(self._quadratic(tried))
        else:
            self.converged = self.best.is_within_noise

    def _quadratic(self, at: Linearisation) -> Quadratic:
        residual, jacobian = at.free_system
        jacobian = self._coordinates.slopes(jacobian)
        point = self._coordinates.of(at.parameters)
        return Quadratic(point, at.loss, 2 * residual @ jacobian, 2 * jacobian.T @ jacobian)


def least_squares(
    objective: Objective, starts: Mapping[int, np.ndarray], most_steps: int = MOST_STEPS
) -> dict[int, Outcome]:
    """Minimise each of the fits in `starts`. All that are unfinished share each call of the pricer."""
    firsts = objective.linearise(starts, must_price=True)
    searches = {fit: _Search(objective.coordinates(fit), first) for fit, first in firsts.items()}
    steps = dict.fromkeys(searches, 0)
    for _ in range(most_steps):
        trials = {fit: search.trial for fit, search in searches.items() if not search.is_over}
        if not trials:
            break
        for fit, tried in objective.linearise(trials).items():
            searches[fit].learn(tried)
            steps[fit] += 1
    return {fit: Outcome(search.best, search.converged, steps[fit]) for fit, search in searches.items()}
