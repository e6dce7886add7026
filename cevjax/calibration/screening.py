"""Which quotes to fit. Every other one is dropped under a reason."""

import numpy as np

from cevjax.calibration.black import Black, at_the_money_volatilities
from cevjax.calibration.market import Market
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.settings import Settings
from cevjax.tables.chains.chain import Chain
from cevjax.tables.errors import listed

_DEVIATIONS = 2.5  # from the forward; further out, real smiles curve too much to say anything of a skew
_AT_BOUND = 1e-12  # of max(spot, strike)

_MATURITY = "outside the chosen maturity"
_MONEYNESS = "outside the chosen moneyness"
_BOUNDS = "outside the no-arbitrage bounds"
IN_THE_MONEY = "in the money"
_TOO_FEW = "too few quotes at the expiry"
_REMEDIES = {
    _MATURITY: "widen the range of maturities",
    _MONEYNESS: "widen --min-moneyness and --max-moneyness",
    _BOUNDS: "check the spot",
    IN_THE_MONEY: "pass --in-the-money",
    _TOO_FEW: "leave out --per-expiry",
}


def drop_unusable(chain: Chain, market: Market, settings: Settings) -> Chain:
    """Drop what must not imply a yield either: other maturities, and prices that no yield explains."""
    chain = chain.drop(~chain.quotes["maturity"].between(*settings.maturity), _MATURITY)
    quotes = Quotes.of(chain.quotes)
    intrinsic = np.maximum(quotes.sign * (market.spot - quotes.strike), 0) * quotes.is_american
    most = np.where(
        quotes.is_call, market.spot, quotes.strike * np.maximum(market.discount(quotes.maturity), 1)
    )
    chain = _drop_outside(chain, quotes, intrinsic, most)
    _require_quotes(chain, 1)
    return chain


def choose_quotes(
    chain: Chain, market: Market, settings: Settings, unknowns: int, *, with_wings: bool = False
) -> Chain:
    """Drop the rest of what is not fitted, now that the forwards are known.

    Args:
        unknowns: How many a fit has at least.
        with_wings: Whether a quote's distance from the forward may be measured in its bid's volatility.
    """
    if not settings.in_the_money:
        quotes = Quotes.of(chain.quotes)
        chain = chain.drop(quotes.sign * (market.spot - quotes.strike) > 0, IN_THE_MONEY)
    quotes = Quotes.of(chain.quotes)
    chain = _drop_outside(chain, quotes, Black(quotes, market).lower_bound, np.inf)
    chain = chain.drop(~_is_near(Quotes.of(chain.quotes), market, settings.moneyness, with_wings), _MONEYNESS)
    if settings.per_expiry:
        chain = chain.drop(chain.quotes.groupby("maturity")["price"].transform("size") <= unknowns, _TOO_FEW)
    _require_quotes(chain, max(unknowns, 1))
    return chain


def _drop_outside(chain: Chain, quotes: Quotes, least: np.ndarray, most: np.ndarray | float) -> Chain:
    excess = (quotes.price - least) / np.maximum(chain.spot, quotes.strike)
    is_outside = (excess < -_AT_BOUND) | (quotes.price >= most)
    # A price on its lower bound is allowed, but a whole range of volatilities gives it.
    return chain.drop(is_outside, _BOUNDS).drop(excess[~is_outside] <= _AT_BOUND, "no time value")


def _is_near(
    quotes: Quotes, market: Market, moneyness: tuple[float, float] | None, with_wings: bool
) -> np.ndarray:
    if moneyness is not None:
        ratio = quotes.strike / market.spot
        return (ratio >= moneyness[0] - _AT_BOUND) & (ratio <= moneyness[1] + _AT_BOUND)
    times, volatilities = at_the_money_volatilities(quotes, market)
    deviations = (volatilities * np.sqrt(times))[np.searchsorted(times, quotes.maturity)]
    black = Black(quotes, market)
    if with_wings:
        own = black.rough_volatility(quotes.price - quotes.half_spread)
        deviations = np.maximum(deviations, own * np.sqrt(quotes.maturity))
    return abs(black.log_moneyness) <= _DEVIATIONS * deviations


def _require_quotes(chain: Chain, least: int) -> None:
    if len(chain.quotes) >= least:
        return
    counts = chain.dropped_counts()
    message = f"too few quotes to fit: {len(chain.quotes)} left, and {least} needed"
    if counts:
        message += ". Dropped: " + listed((f"{count} {reason}" for reason, count in counts.items()), most=20)
    if remedies := [_REMEDIES[reason] for reason in counts if reason in _REMEDIES]:
        message += f". To keep more, {', or '.join(remedies)}"
    raise ValueError(message)
