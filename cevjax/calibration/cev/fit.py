"""What a fit of sigma and alpha leaves in the result."""

import datetime as dt
from dataclasses import dataclass


@dataclass(frozen=True)
class Fit:
    """One pair of parameters. A number that does not apply or cannot be known is NaN.

    Attributes:
        expiry, maturity: Those of its quotes; None and NaN if it spans several expiries.
        sigma_error, alpha_error, correlation: Standard errors, and the correlation of the two estimates.
        converged: Whether they are a minimum, with sigma inside its bounds, that is anywhere near the quotes.
        steps: How many the optimiser took.
        price_rmse: The root mean square of model price - market price, unweighted.
        volatility_rmse: The same in volatility points, of which 1 is 0.01.
        weighted_volatility_rmse: The same with the fit's weights, so that wide spreads count less.
        inside_spread: The share of model prices between bid and ask.
    """

    expiry: dt.date | None
    maturity: float
    sigma: float
    alpha: float
    sigma_error: float
    alpha_error: float
    correlation: float
    converged: bool
    steps: int
    quotes_used: int
    price_rmse: float
    volatility_rmse: float
    weighted_volatility_rmse: float
    inside_spread: float
