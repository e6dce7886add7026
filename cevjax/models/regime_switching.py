"""CEV whose parameters follow a Markov chain."""

from typing import Any

import numpy as np

from cevjax.core.fields import Field, array_module, as_floats, numeric_field, with_last_axis, with_own_axes
from cevjax.models.cev import as_reference
from cevjax.models.curve import Curve, Rate
from cevjax.models.model import Model

_ROW_ROUNDING = 1e-6  # of a row's rates, which leaves room for float32


class RegimeSwitchingCEV(Model):  # type: ignore[misc]
    """CEV whose sigma, alpha and rate switch between regimes, independently of the spot.

    Regimes are the last axis of those three, and a single number serves all. Leading axes broadcast.

    Args:
        generator: Entry [i][j] is the rate per year of switching from regime i to j. Rows sum to zero.
            The diagonal follows from the rest, so the derivative in [i][j] keeps its row's sum.
        regime: Today's, counted from 0.

    The other arguments are those of `CEV`. A `Curve` for the rate serves every regime.
    """

    rate: Rate = with_own_axes(1)
    sigma: Field = with_own_axes(1)
    alpha: Field = with_own_axes(1)
    generator: Field = with_own_axes(2)
    regime: Field = with_own_axes(0)
    reference_spot: Field = with_own_axes(0)

    def __init__(
        self,
        spot: Any,
        sigma: Any,
        alpha: Any,
        rate: Any,
        generator: Any,
        regime: Any = 0,
        dividend_yield: Any = 0.0,
        *,
        reference_spot: Any = None,
        dividends: Any = None,
    ) -> None:
        self.generator = numeric_field("generator", generator)
        if self.generator.ndim < 2 or not self.generator.shape[-1] == self.generator.shape[-2] > 0:
            raise ValueError(f"generator must be a square matrix, got shape {self.generator.shape}")
        self.sigma = self._by_regime("sigma", sigma)
        self.alpha = self._by_regime("alpha", alpha)
        self.regime = numeric_field("regime", regime)
        self.reference_spot = as_reference(spot, reference_spot)
        rate = rate if isinstance(rate, Curve) else self._by_regime("rate", rate)
        self.set_market(spot, rate, dividend_yield, dividends, regime=regime)

    def _by_regime(self, name: str, value: Any) -> Field:
        values, regimes = with_last_axis(numeric_field(name, value)), self.generator.shape[-1]
        if values.shape[-1] not in (1, regimes):
            raise ValueError(
                f"{name} has {values.shape[-1]} regimes on its last axis, the generator {regimes}"
            )
        return values

    def volatility(self, time: Any, level: Any) -> Field:
        """The volatility of returns in each regime, on a last axis."""
        ratio = (as_floats("level", level) / self.reference_spot)[..., None]
        return self.sigma * ratio**self.alpha

    @property
    def is_fixed_in_level(self) -> bool:
        return type(self).volatility is RegimeSwitchingCEV.volatility and self.drift is None

    def faults(self) -> dict[str, Field]:
        rates, regimes = self.generator, self.generator.shape[-1]
        xp = array_module(rates)
        switching = xp.where(xp.broadcast_to(np.eye(regimes, dtype=bool), rates.shape), 0.0, rates)
        is_unbalanced = abs(rates.sum(axis=-1)) > _ROW_ROUNDING * abs(switching).sum(axis=-1)
        is_no_regime = (self.regime < 0) | (self.regime >= regimes) | (self.regime % 1 > 0)
        return super().faults() | {
            "generator{where} has a negative entry off its diagonal": (switching < 0).any(axis=(-2, -1)),
            "generator{where} has a row that does not sum to zero": is_unbalanced.any(axis=-1),
            f"regime{{where}} is not a whole number from 0 to {regimes - 1}": is_no_regime,
        }
