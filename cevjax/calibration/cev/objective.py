"""What is minimised: weighted price errors, for one fit or for one fit per expiry."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cevjax.calibration.cev.linearisation import Linearisation
from cevjax.calibration.cev.parameters import Bounds
from cevjax.calibration.market import Market, TermStructure, clip_yields
from cevjax.calibration.pricer import PRICE_NOISE, Pricer, require_prices
from cevjax.calibration.quotes import Quotes


class Coordinates(NamedTuple):
    """What an optimiser moves: log sigma, and alpha scaled to move the smile about as much."""

    alpha_scale: float
    bounds: Bounds

    def of(self, parameters: np.ndarray) -> np.ndarray:
        return np.array([np.log(parameters[0]), parameters[1] * self.alpha_scale])

    def parameters(self, point: np.ndarray) -> np.ndarray:
        """The nearest (sigma, alpha) inside the bounds, exactly on a bound that the point has reached."""
        low, high = (self.of(bound) for bound in self.bounds)
        inside = np.array([np.exp(min(point[0], high[0])), point[1] / self.alpha_scale])
        return np.select([point <= low, point >= high], list(self.bounds), inside)

    def slopes(self, slopes: np.ndarray) -> np.ndarray:
        """Derivatives in the coordinates, from those in log sigma and alpha."""
        return slopes / [1.0, self.alpha_scale]


class Correction(NamedTuple):
    """Linear terms in (log sigma, alpha) to add to the residuals; a row per quote."""

    intercept: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Objective:
    """`groups` holds the rows of `quotes` for each fit, and a fit is known by its place in it."""

    quotes: Quotes
    weights: np.ndarray
    groups: list[np.ndarray]
    market: Market
    bounds: Bounds
    robust: bool
    pricer: Pricer
    correction: Correction | None = None

    def coordinates(self, fit: int) -> Coordinates:
        # Implied volatility is close to sigma (K / S)^(alpha / 2).
        log_moneyness = np.log(self.quotes.strike[self.groups[fit]] / self.market.reference_spot)
        return Coordinates(max(float(np.sqrt(np.mean(log_moneyness**2))), 0.01) / 2, self.bounds)

    def linearise(
        self, points: Mapping[int, np.ndarray], *, must_price: bool = False
    ) -> dict[int, Linearisation]:
        """The given fits at their (sigma, alpha), in one call of the pricer."""
        rows = np.concatenate([self.groups[fit] for fit in points])
        sizes = [len(self.groups[fit]) for fit in points]
        sigma, alpha = np.repeat(list(points.values()), sizes, axis=0).T
        quotes, weights = self.quotes[rows], self.weights[rows]
        priced = self.pricer.slopes(quotes.option(), self.market.model(quotes.maturity, sigma, alpha))
        if must_price:
            require_prices(quotes.option(), priced.status)
        residual = weights * (priced.price - quotes.price)
        jacobian = weights[:, None] * np.column_stack([sigma * priced.vega, priced.dalpha])
        if self.correction is not None:
            intercept, slopes = (part[rows] for part in self.correction)
            residual += intercept + slopes[:, 0] * np.log(sigma) + slopes[:, 1] * alpha
            jacobian += slopes
        noise = weights * PRICE_NOISE * np.maximum(self.market.spot, quotes.strike)
        parts = np.split(np.arange(len(rows)), np.cumsum(sizes)[:-1])
        return {
            fit: Linearisation(
                point,
                priced.price[part],
                residual[part],
                jacobian[part],
                noise[part],
                self.bounds,
                self.robust,
            )
            for (fit, point), part in zip(points.items(), parts, strict=True)
        }

    def as_european(self) -> Self:
        """A cheap stand-in with a closed form: European, on flat rates, with a yield for the dividends."""
        times = np.unique(self.quotes.maturity)
        yields = -np.log(self.market.forward(times) * self.market.discount(times) / self.market.spot) / times
        rates = TermStructure.through(times, self.market.rate.at(times))
        carry = TermStructure.through(times, clip_yields(yields, times))
        return replace(
            self,
            quotes=self.quotes.as_european(),
            market=Market(self.market.spot, self.market.reference_spot, rates, carry),
            pricer=replace(self.pricer, method=None),
        )

    def tangent_european(self, points: Mapping[int, np.ndarray]) -> Self:
        """`as_european`, corrected to have the true residuals and Jacobian at each fit's point."""
        european = self.as_european()
        exact, rough = self.linearise(points, must_price=True), european.linearise(points)
        correction = Correction(np.zeros(len(self.weights)), np.zeros((len(self.weights), 2)))
        for fit, (sigma, alpha) in points.items():
            rows, slopes = self.groups[fit], exact[fit].jacobian - rough[fit].jacobian
            correction.slopes[rows] = slopes
            correction.intercept[rows] = (
                exact[fit].residual - rough[fit].residual - slopes @ [np.log(sigma), alpha]
            )
        return replace(european, correction=correction)
