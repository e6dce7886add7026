"""What a method is given: options with their model, and nothing about how they are scheduled."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.batching import named_leaves
from cevjax.core.calendars import is_due
from cevjax.core.fields import Field, array_module
from cevjax.models import curve
from cevjax.models.curve import Curve
from cevjax.models.functions import reads_first_argument
from cevjax.models.model import Model
from cevjax.option import Option


class Shifts(eqx.Module):
    """Parallel shifts, all zero. The derivatives in them are vega, rho, dalpha and dividend_rho."""

    volatility: Field
    rate: Field
    alpha: Field
    dividend_yield: Field


NO_SHIFTS = Shifts(*[np.zeros(())] * 4)
_SHIFTED_FIELDS = {
    "sigma": "volatility",
    "alpha": "alpha",
    "rate": "rate",
    "dividend_yield": "dividend_yield",
}
# Leaves that enter only the volatility or the rates, as a function's parameters do.
COEFFICIENT_FIELDS = {"model.sigma", "model.alpha", *(f"shifts.{name}" for name in _SHIFTED_FIELDS.values())}


class Payments(NamedTuple):
    """Dividends on a last axis, in no order. Those that do not count are zero, and due at the maturity."""

    times: Field
    amounts: Field
    fractions: Field


class Contract(eqx.Module):
    """One contract, or a chunk whose arrays have a leading axis of lanes.

    Times are years from the valuation, which is `elapsed` years after the model's time zero. The methods
    with a `time` argument are for one contract: reach them through `each`. The rest also serve a chunk,
    in NumPy or JAX.
    """

    option: Option
    model: Model
    elapsed: Field
    shifts: Shifts
    # Set when derivatives in single dividends or pillars are wanted, which a zero or a flat curve has too.
    counts_every_event: bool = eqx.field(static=True, default=False)

    # Equinox's wraps each method as a pytree, which takes longer than most of the work on a chunk.
    __getattribute__ = object.__getattribute__

    @property
    def maturity(self) -> Array:
        return cast(Array, self.option.maturity - self.elapsed)

    @property
    def payments(self) -> Payments:
        dividends, maturity = self.model.dividends, self.maturity[..., None]
        xp = array_module(maturity, *vars(dividends).values())
        waits, amounts, fractions = xp.broadcast_arrays(
            dividends.times - self.elapsed[..., None],
            dividends.amounts,
            0.0 if dividends.fractions is None else dividends.fractions,
        )
        counts = (waits >= 0) & (waits <= maturity) & (maturity > 0)
        counts &= self.counts_every_event | (amounts > 0) | (fractions > 0)
        # At the close before an ex-date, the choice to exercise is today's, and so is its boundary.
        waits = xp.where(is_due(waits, self.elapsed[..., None]), 0.0, waits)
        return Payments(
            xp.where(counts, waits, maturity),
            xp.where(counts, amounts, 0.0),
            xp.where(counts, fractions, 0.0),
        )

    @property
    def has_dividends(self) -> Field:
        if not self.model.dividends.times.shape[-1]:
            return self.maturity < -np.inf
        times, amounts, fractions = self.payments
        is_sensed = self.counts_every_event & (times < self.maturity[..., None])
        return cast(Field, ((amounts > 0) | (fractions > 0) | is_sensed).any(axis=-1))

    @property
    def exercise_times(self) -> Field:
        """A Bermudan's dates on a last axis. Those past, repeated or of other styles are at the maturity."""
        if (times := self.option.exercise_times) is None:
            return self.maturity[..., None][..., :0]
        waits, maturity = times - self.elapsed[..., None], self.maturity[..., None]
        xp = array_module(waits, maturity)
        is_new = xp.diff(waits, axis=-1, prepend=xp.full_like(waits[..., :1], -1)) != 0
        counts = self.option.is_bermudan[..., None] & is_new & (waits >= 0) & (waits < maturity)
        return xp.where(counts, waits, maturity)

    @property
    def jump_times(self) -> Field:
        """When a coefficient jumps, on a last axis and in no order. Those outside the life are at its end."""
        return self._in_life([rate.times[..., :-1] for rate in self.curves] + [self.model.jump_times])

    @property
    def model_jump_times(self) -> Field:
        """The same without the curves' times."""
        return self._in_life([self.model.jump_times])

    def _in_life(self, parts: list[Field]) -> Field:
        maturity = self.maturity[..., None]
        xp = array_module(maturity, *parts)
        parts = [xp.asarray(x, maturity.dtype) for x in parts]
        parts = [xp.broadcast_to(x, (*maturity.shape[:-1], x.shape[-1])) for x in parts]
        waits = xp.concatenate(parts, axis=-1) - self.elapsed[..., None]
        return xp.where((waits > 0) & (waits < maturity), waits, maturity)

    @property
    def curves(self) -> list[Curve]:
        return [rate for rate in (self.model.rate, self.model.dividend_yield) if isinstance(rate, Curve)]

    @property
    def regimes(self) -> int:
        return 1 if self.model.generator is None else self.model.generator.shape[-1]

    @property
    def has_drift(self) -> bool:
        return self.model.drift is not None

    @property
    def is_steady(self) -> bool:
        """Whether the time enters neither the volatility's formula nor the drift function's."""
        if self.model.is_cev or (self.model.is_piecewise_constant and np.size(self.model.jump_times)):
            return self.model.is_cev
        leaves, structure = jax.tree.flatten(self)
        return _is_steady(structure, tuple(jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype) for x in leaves))

    def rates(self, times: Field) -> tuple[Array, Array]:
        """A chunk's rates by time, regime and lane, and its yields by time and lane, from `times` on."""
        xp, times = array_module(times, self.maturity), times + self.elapsed[None]
        rate, income = (curve.instantaneous(x, times) for x in (self.model.rate, self.model.dividend_yield))
        rate = rate[:, None] if isinstance(self.model.rate, Curve) else rate.reshape(times.shape[1], -1).T
        shape = len(times), self.regimes, times.shape[1]
        return xp.broadcast_to(rate, shape), xp.broadcast_to(income, times.shape)

    def volatility(self, time: Field, level: Field) -> Array:
        """The volatility of returns, with shape (regimes,)."""
        value = self.model.volatility(time + self.elapsed, level)
        if not self.model.has_field("alpha"):
            tilt = lax.stop_gradient(jnp.log(jnp.maximum(level, 1e-30) / jnp.maximum(self.model.spot, 1e-30)))
            value *= _growth_at_zero(self.shifts.alpha, tilt)
        if not self.model.has_field("sigma"):
            value += self.shifts.volatility
        return jnp.broadcast_to(value, (self.regimes,))

    def rate(self, time: Field) -> Array:
        """The rate from `time` on, with shape (regimes,)."""
        return jnp.broadcast_to(curve.instantaneous(self.model.rate, time + self.elapsed), (self.regimes,))

    def dividend_yield(self, time: Field) -> Array:
        """The yield from `time` on."""
        return jnp.asarray(curve.instantaneous(self.model.dividend_yield, time + self.elapsed))

    def drift(self, time: Field, level: Field) -> Array:
        """The drift of the level, with shape (regimes,)."""
        if self.has_drift:
            return jnp.broadcast_to(self.model.drift(time + self.elapsed, level), (self.regimes,))
        return (self.rate(time) - self.dividend_yield(time)) * level

    @property
    def generator(self) -> Array | None:
        """A chunk's rates of switching, with the lanes last and rows that sum to zero exactly."""
        if self.regimes == 1:
            return None
        xp, is_diagonal = array_module(self.maturity), np.eye(self.regimes, dtype=bool)[..., None]
        rates = xp.broadcast_to(self.model.generator, (len(self.maturity), self.regimes, self.regimes))
        switching = xp.where(is_diagonal, 0.0, xp.moveaxis(rates, 0, -1))
        return cast(Array, xp.where(is_diagonal, -switching.sum(axis=1, keepdims=True), switching))

    def regime(self) -> Array:
        """Today's regime, as an index."""
        return jnp.asarray(self.model.regime).astype(int)

    def each(self, function: Callable[..., Any], *arguments: Any, axis: int = 0) -> Any:
        """function(contract, *arguments) for each lane. Arguments and results have their lanes on `axis`.

        A function's parameters have a leading axis of length 1 where the lanes share them.
        """
        leaves, structure = jax.tree.flatten(self)
        is_shared = [leaf.own_axes is None and len(leaf.value) == 1 for leaf in named_leaves(self)]
        return jax.vmap(
            lambda leaves, *arguments: function(jax.tree.unflatten(structure, leaves), *arguments),
            in_axes=([None if shared else 0 for shared in is_shared], *[axis] * len(arguments)),
            out_axes=axis,
        )([leaf[0] if shared else leaf for leaf, shared in zip(leaves, is_shared, strict=True)], *arguments)

    def lifted(self, lift: Field) -> Self:
        """With a higher spot. A reference spot is zero only where the spot is, and is lifted with it."""
        model, xp = self.model, array_module(lift)
        if xp is np and not lift.any():
            return self
        lifted = eqx.tree_at(lambda old: old.model.spot, self, model.spot + lift)
        if not model.has_field("reference_spot"):
            return lifted
        reference = xp.where(model.reference_spot > 0, model.reference_spot, lift)
        return eqx.tree_at(lambda old: old.model.reference_spot, lifted, reference)

    def shifted(self) -> Self:
        """The chunk with its shifts added to the model's fields. `volatility` adds those that have none."""
        fields = {name: vars(self.model).get(name) for name in _SHIFTED_FIELDS}
        names = [name for name, x in fields.items() if eqx.is_array(x) or isinstance(x, Curve)]

        def places(model: Model) -> list[Field]:
            return [x.rates if isinstance(x := getattr(model, name), Curve) else x for name in names]

        values = [
            value + getattr(self.shifts, _SHIFTED_FIELDS[name]).reshape((-1,) + (1,) * (value.ndim - 1))
            for name, value in zip(names, places(self.model), strict=True)
        ]
        return dataclasses.replace(self, model=eqx.tree_at(places, self.model, values))


class QuotedContract(Contract):
    """With a price to match, for a method that solves for sigma."""

    quote: Field = eqx.field(kw_only=True)


@jax.custom_jvp
def _growth_at_zero(shift: Array, slope: Array) -> Array:
    """exp(shift x slope) where the shift is zero, so that only its derivatives cost anything."""
    return jnp.ones_like(slope)


_growth_at_zero.defjvps(lambda change, growth, _, slope: growth * slope * change, None)


@lru_cache(16)
def _is_steady(structure: Any, leaves: tuple) -> bool:
    def coefficients(contract: Contract, time: Array) -> tuple:
        level = contract.model.spot
        return contract.volatility(time, level), contract.drift(time, level) if contract.has_drift else None

    chunk = jax.tree.unflatten(structure, leaves)
    return not reads_first_argument(lambda time, chunk: chunk.each(coefficients, time), chunk.elapsed, chunk)
