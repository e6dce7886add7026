"""What is minimised: weighted price errors, for one fit or for one fit per expiry."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cevjax.calibration.cev.linearisation import Linearisation
from cevjax.calibration.cev.parameters import Bounds, Coordinates
from cevjax.calibration.market import Market, clip_yields
from cevjax.calibration.pricer import PRICE_NOISE, Pricer, require_prices
from cevjax.calibration.quotes import Quotes
from cevjax.models.curve import Curve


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
    first_damping = 1e-5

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
        columns = priced.price, residual, jacobian, noise
        return {
            fit: Linearisation(point, self.coordinates(fit), self.robust, *(x[part] for x in columns))
            for (fit, point), part in zip(points.items(), parts, strict=True)
        }

    def as_european(self) -> Self:
        """A cheap stand-in with a closed form: European, on flat rates, with a yield for the dividends."""
        times = np.unique(self.quotes.maturity)
        yields = -np.log(self.market.forward(times) * self.market.discount(times) / self.market.spot) / times
        rates, carry = Curve(times, self.market.zero("rate", times)), Curve(times, clip_yields(yields, times))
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
