"""Rules for how the smile moves with the spot. No JAX import: the command line checks its flag with it."""

import math
from numbers import Real

Sticky = str | float
_RATIOS = {"local": None, "strike": 1.0, "moneyness": 0.0}


def stickiness_ratio(sticky: Sticky) -> float | None:
    """The skew-stickiness ratio of a rule, or None for "local". A ratio may be given as text."""
    if isinstance(sticky, str) and (name := sticky.strip().lower()) in _RATIOS:
        return _RATIOS[name]
    try:
        ratio = float(sticky) if isinstance(sticky, str | Real) and not isinstance(sticky, bool) else math.nan
    except ValueError:
        ratio = math.nan
    if not math.isfinite(ratio):
        raise ValueError(
            f"sticky is {sticky!r}; expected 'local', 'strike', 'moneyness', or a skew-stickiness ratio "
            "such as 1.5"
        )
    return ratio
