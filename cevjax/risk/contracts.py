"""Options under Black-Scholes, each at a volatility of its own."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from cevjax.core.ranges import RANGES, SAME_TIME
from cevjax.methods.registry import MethodChoice
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.pricing import verbs
from cevjax.risk.carry import Carry


@dataclass(frozen=True)
class Contracts:
    """Arrays with an entry for each contract. `row` is its place among the book's positions."""

    row: np.ndarray
    strike: np.ndarray
    maturity: np.ndarray
    is_call: np.ndarray
    is_american: np.ndarray
    spot: np.ndarray
    sigma: np.ndarray
    carry: Carry

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    def at(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def after(self, years: float) -> Self:
        """With the same spot and volatility, that much later."""
        left = self.maturity - years
        return self.at(maturity=np.where(left > SAME_TIME, left, 0.0), carry=self.carry.after(years))

    @property
    def sign(self) -> np.ndarray:
        return np.where(self.is_call, 1.0, -1.0)

    @property
    def payoff(self) -> np.ndarray:
        return np.maximum(self.sign * (self.spot - self.strike), 0.0)

    def option(self) -> Option:
        kind, style = np.where(self.is_call, "c", "p"), np.where(self.is_american, "a", "e")
        return Option(self.strike, self.maturity, kind, style)

    def model(self) -> CEV:
        # With alpha = 0 the reference plays no part, but a fixed one lets a contract's spots share a solve.
        return CEV(self.spot, self.sigma, 0.0, reference_spot=self.strike, **self.carry.arguments())

    def price(self, method: MethodChoice) -> np.ndarray:
        """NaN where the solve fails, or the volatility is unknown or beyond the supported range."""
        is_valid = RANGES["sigma"].holds(self.sigma)
        valid = self.at(sigma=np.where(is_valid, self.sigma, 0.0))
        return np.where(is_valid, np.asarray(verbs.price(valid.option(), valid.model(), method)), np.nan)


class Black:
    """Black's formula on the forwards of some contracts, at many spots and volatilities."""

    def __init__(self, contracts: Contracts) -> None:
        slope, paid = contracts.carry.forward_terms(contracts.maturity)
        scale = contracts.sign * contracts.carry.discount(contracts.maturity) * contracts.strike
        strike, root = contracts.strike, np.sqrt(contracts.maturity)
        self._terms = slope / strike, paid / strike, root, contracts.sign, scale

    def price(self, which: np.ndarray, spot: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """`which` gives the contract of each spot and volatility."""
        slope, paid, root, sign, scale = (terms[which] for terms in self._terms)
        ratio, total = np.maximum(slope * spot - paid, 1e-100), np.maximum(sigma * root, 1e-100)
        d1 = np.log(ratio) / total + total / 2
        return scale * (ratio * ndtr(sign * d1) - ndtr(sign * (d1 - total)))
