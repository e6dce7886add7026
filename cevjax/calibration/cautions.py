"""What the user should know before trusting a fit."""

import numpy as np

from cevjax.calibration.cev.fitting import Fitted
from cevjax.calibration.cev.linearisation import Bounds
from cevjax.calibration.cev.objective import clip_yields
from cevjax.calibration.result import Calibration, Fit
from cevjax.calibration.summary import expiry_label
from cevjax.tables.errors import listed

_VAGUE_ALPHA = 0.5  # a standard error above this, and above half of alpha, leaves even its sign open
_ODD_YIELD = 0.15
_POOR_FIT = 5.0  # volatility points


def _where(calibration: Calibration, fits: list[Fit]) -> str:
    if len(calibration.fits) == 1:
        return ""
    return " at " + listed(expiry_label(fit.expiry, fit.maturity) for fit in fits)


def parameter_warnings(calibration: Calibration, bounds: Bounds) -> list[str]:
    """Reasons not to use the parameters as they stand."""
    warnings = []
    if failed := [fit for fit in calibration.fits if not fit.converged]:
        warnings.append(
            f"The fit did not converge{_where(calibration, failed)}, so its parameters are not a minimum. "
            "Allow more steps, try another start, or fix a parameter."
        )
    for name, low, high in zip(("sigma", "alpha"), *bounds, strict=True):
        for bound in (low, high) if low < high else ():
            if held := [fit for fit in calibration.fits if getattr(fit, name) == bound]:
                warnings.append(
                    f"{name} sits on its bound, {bound:g}{_where(calibration, held)}; "
                    "the quotes ask for a value beyond it."
                )
    inside = [fit for fit in calibration.fits if bounds.low[1] < fit.alpha < bounds.high[1]]
    if vague := [fit for fit in inside if not fit.alpha_error <= max(_VAGUE_ALPHA, abs(fit.alpha) / 2)]:
        warnings.append(
            f"alpha is not identified{_where(calibration, vague)}: the quotes are too few, too close in "
            "strike or too far from the model to settle it. Add strikes, or fix alpha."
        )
    return warnings


def market_warnings(calibration: Calibration, fitted: Fitted) -> list[str]:
    """Signs that the spot, the dividends or the quotes are not what was assumed."""
    warnings = []
    if (miss := calibration.weighted_volatility_rmse) > _POOR_FIT:
        warnings.append(
            f"The fit is poor: it misses by {miss:.1f} volatility points. Check the spot and the date, "
            "or try --per-expiry, --robust or a narrower range of strikes."
        )
    if (yields := fitted.yields) is None:
        return warnings
    table = calibration.expiries
    labels = dict(zip(table["maturity"], map(expiry_label, table["expiry"], table["maturity"]), strict=True))
    times, values = yields.maturities, yields.values
    is_limited = (values <= clip_yields(values - 1, times)) | (values >= clip_yields(values + 1, times))

    def named(is_chosen: np.ndarray) -> str:
        chosen = zip(times[is_chosen], values[is_chosen], strict=True)
        return listed((f"{value:.0%} at {labels[time]}" for time, value in chosen if time in labels), most=4)

    if odd := named(abs(values) > np.maximum(_ODD_YIELD, 3 * yields.errors)):
        warnings.append(
            f"Some implied yields are far from zero: {odd}. A dividend may be due (--dividend), or the spot "
            "may be from another time than the quotes (--spot)."
        )
    if unmatched := named(is_limited | ~yields.is_settled):
        warnings.append(f"No supported yield matches both calls and puts at some expiries; took {unmatched}.")
    return warnings
