"""What a fit of a surface leaves in the result."""

from dataclasses import dataclass

from cevjax.calibration.market import Market, Schedule
from cevjax.calibration.surface.volatility import Surface
from cevjax.models.local_volatility import LocalVolatility


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """
    Attributes:
        converged: Whether the surface is a minimum, near the quotes, with its own early exercise premiums.
        steps: How many the optimiser took.
        implied_dividends: The (years, amount) pairs that stand for steps down in the forwards.
        in_the_money_quotes: How many such quotes had a spread and were not fitted.
        in_the_money_inside_spread: The share of their model prices between bid and ask.
    """

    volatility: Surface
    smoothing: float
    converged: bool
    steps: int
    implied_dividends: Schedule
    in_the_money_quotes: int
    in_the_money_inside_spread: float


def local_volatility(surface: Surface, market: Market) -> LocalVolatility:
    return LocalVolatility(volatility=surface, **market.arguments())
