"""One carry curve through every expiry's forward, with a dividend where the forwards step down."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cevjax.calibration.ex_dates import implied_dividend_time
from cevjax.calibration.market import Market, Schedule, clip_yields, flat
from cevjax.calibration.pairs import Pairs
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.screening import drop_unusable
from cevjax.calibration.settings import Settings
from cevjax.core.ranges import RANGES
from cevjax.models.curve import Curve
from cevjax.tables.chains.chain import Chain

# A step is a fall beyond the neighbours' yield that is all of these:
_LEAST_STEP = 5e-4  # of the forward
_LEAST_ERRORS = 4.0  # standard errors
_LEAST_YIELD = 0.03  # per year, and at least twice the neighbours' own
_LONGEST_GAP = 0.3  # years; a longer one may hold several dividends
_LEAST_FIRST_YIELD = 0.15  # before the first expiry, where a spot that is a little stale looks the same
_NEIGHBOURS = 2  # on each side
_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class Forwards:
    """
    Attributes:
        given: The market with the user's rates and dividends. Its yield is replaced.
        values: The forward at each of `pairs.maturities`.
        steps: For each interval that holds an implied dividend, by its place: the dividend's time, and
            the yield that goes on in it.
    """

    given: Market
    pairs: Pairs
    values: np.ndarray
    steps: dict[int, tuple[float, float]]

    @classmethod
    def starting_from(cls, market: Market, pairs: Pairs, yield_errors: np.ndarray, chain: Chain) -> Self:
        """From a market with a yield for each expiry. If it has dividends, no others are implied."""
        times = pairs.maturities
        values = np.where(
            market.has_limited_yield(times), pairs.european_forwards(market), market.forward(times)
        )
        given = replace(market, dividend_yield=flat(0.0))
        falls = np.diff(np.log(given.forward(times) / values), prepend=0)
        has_dividends = given.dividends or given.proportional_dividends
        usual, starts = {} if has_dividends else _steps(times, falls, yield_errors * times), np.r_[0, times]
        steps = {i: (implied_dividend_time(starts[i], times[i], chain), usual[i]) for i in usual}
        return cls(given, pairs, values, steps)

    def corrected(self, market: Market, prices: np.ndarray) -> Self:
        """Moved so that a model, which gave the pairs' legs these prices in `market`, matches their gaps."""
        times = self.pairs.maturities
        change = self.pairs.mean_gap(self.pairs.legs.price - prices) / market.discount(times)
        return replace(self, values=np.maximum(market.forward(times) + change, self.values / 2))

    def market(self) -> Market:
        """The market that has these forwards, as far as the supported yields allow."""
        times = self.pairs.maturities
        falls = np.zeros(len(times))  # of the log forward, since today
        for _ in range(_ITERATIONS):
            market = self._market(falls)
            gaps = np.log(market.forward(times) / self.values)
            if abs(gaps).max() < 1e-13:
                break
            falls = np.maximum(falls + gaps, RANGES["dividend_yield"].low * times)
        return market

    def dividends(self, market: Market) -> Schedule:
        """Those of `market` that were implied."""
        return tuple(each for each in market.dividends if each not in self.given.dividends and each[1] > 0)

    def _market(self, falls: np.ndarray) -> Market:
        times = self.pairs.maturities
        starts, earlier = np.r_[0, times[:-1]], np.r_[self.given.spot, self.values[:-1]]
        drops, dividends = np.zeros(len(times)), []
        for place, (time, going_on) in self.steps.items():
            drops[place] = max(
                np.diff(falls, prepend=0)[place] - going_on * (times[place] - starts[place]), 0
            )
            dividends.append((time, float(-earlier[place] * np.expm1(-drops[place]))))
        yields = clip_yields((falls - np.cumsum(drops)) / times, times)
        return replace(
            self.given,
            dividend_yield=Curve(times, yields),
            dividends=(*self.given.dividends, *dividends),
        ).on_curves()


def _steps(times: np.ndarray, falls: np.ndarray, errors: np.ndarray) -> dict[int, float]:
    lengths = np.diff(times, prepend=0)
    yields, noise = falls / lengths, np.hypot(errors, np.r_[0, errors[:-1]])
    steps = {}
    for place, length in enumerate(lengths):
        near = [i for i in range(len(times)) if 0 < abs(i - place) <= _NEIGHBOURS]
        usual = max(float(np.median(yields[near])), 0.0) if near else 0.0
        excess = falls - usual * lengths
        # What the interval before or after gives back was one bad forward.
        lasting = excess[place] + min([0, *(excess[i] for i in near if abs(i - place) == 1)])
        least_yield = max(_LEAST_YIELD if place else _LEAST_FIRST_YIELD, 2 * usual)
        is_step = lasting > max(_LEAST_STEP, _LEAST_ERRORS * noise[place], least_yield * length)
        if (is_step and length <= _LONGEST_GAP) or (place == 0 and yields[0] > RANGES["dividend_yield"].high):
            steps[place] = usual
    return steps


def with_reachable_spot(chain: Chain, market: Market, settings: Settings) -> tuple[Chain, Market]:
    """Takes the spot from the first forward, if a file's is so far below it that no yield joins the two."""
    pairs = Pairs.near_the_money(Quotes.of(drop_unusable(chain, market, settings).quotes), market)
    if pairs is None or chain.spot_source == "given":
        return chain, market
    time, growth = (
        pairs.maturities[0],
        pairs.european_forwards(market)[0] / market.forward(pairs.maturities)[0],
    )
    if -np.log(growth) / time >= RANGES["dividend_yield"].low:
        return chain, market
    spot = float(market.spot * growth)
    warning = (
        f"The spot, {chain.spot:g}, is too far below the first expiry's forward to be of the same time as "
        f"the quotes; took {spot:.6g} from put-call parity. Pass --spot to choose another."
    )
    chain = replace(chain, spot=spot, spot_source="put-call parity", warnings=(*chain.warnings, warning))
    return chain, replace(market, spot=spot, reference_spot=spot)
