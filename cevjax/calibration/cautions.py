"""Signs, under any model, that the spot, the dividends or the quotes are not what was assumed."""

import numpy as np

from cevjax.calibration.assessment import Assessment, expiry_label
from cevjax.tables.errors import listed

_ODD_YIELD = 0.15


def hopeless_fit(where: str = "") -> str:
    return (
        f"The fit misses the quotes by tens of volatility points{where}, so it does not count as converged. "
        "Check the spot, the date, and which column was read as the price."
    )


def yield_warnings(assessment: Assessment, unsettled: tuple[float, ...] = ()) -> list[str]:
    """For implied yields. `unsettled` has the maturities of those that did not converge."""
    table = assessment.expiries.dropna(subset="yield_error")
    times, values, errors = (table[name].to_numpy() for name in ("maturity", "dividend_yield", "yield_error"))
    labels = np.array(list(map(expiry_label, table["expiry"], times)))

    def named(is_chosen: np.ndarray) -> str:
        chosen = zip(values[is_chosen], labels[is_chosen], strict=True)
        return listed((f"{value:.0%} at {label}" for value, label in chosen), most=4)

    warnings = []
    if odd := named(abs(values) > np.maximum(_ODD_YIELD, 3 * errors)):
        warnings.append(
            f"Some implied yields are far from zero: {odd}. A dividend may be due (--dividend), or the spot "
            "may be from another time than the quotes (--spot)."
        )
    if unmatched := named(assessment.market.has_limited_yield(times) | np.isin(times, unsettled)):
        warnings.append(f"No supported yield matches both calls and puts at some expiries; took {unmatched}.")
    return warnings
