"""The put with strike 1 that every CEV contract without dividends reduces to, and the way back."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from cevjax.core.fields import Field, array_module
from cevjax.core.status import Status
from cevjax.methods.contract import Contract
from cevjax.methods.method import Method, Value
from cevjax.models import curve
from cevjax.numerics.elementary import with_value


class UnitPut(NamedTuple):
    """A chunk of puts with strike 1, in NumPy or JAX.

    A put is K v(S/K), and a call is S v(K/S) with rate and yield swapped and alpha negated. Both keep
    the local volatility at the spot. On a curve, the rate and the yield are today's.
    """

    spot: Array
    maturity: Array
    rate: Array
    dividend_yield: Array
    spot_sigma: Array
    alpha: Array
    is_american: Array
    from_call: Array

    @classmethod
    def of(cls, contracts: Contract) -> "UnitPut":
        option, model = contracts.option, contracts.model
        xp, is_call = array_module(option.strike), cast(Array, option.is_call)
        rate, dividend_yield = (
            curve.instantaneous(x, contracts.elapsed) for x in (model.rate, model.dividend_yield)
        )
        given, received = swapped(is_call, model.spot, option.strike)
        growth = model.alpha * xp.log(model.spot / model.reference_spot)
        return cls(
            given / received,
            contracts.maturity,
            *swapped(is_call, rate, dividend_yield),
            model.sigma * xp.exp(xp.minimum(xp.maximum(growth, -60), 60)),
            xp.where(is_call, -model.alpha, model.alpha),
            cast(Array, option.is_american),
            is_call,
        )

    @property
    def sigma(self) -> Array:
        """The local volatility at the strike. It can overflow far from the money."""
        return self.spot_sigma * self.spot**-self.alpha


def swapped(is_call: Field, first: Field, second: Field) -> tuple[Array, Array]:
    xp = array_module(is_call, first, second)
    return xp.where(is_call, second, first), xp.where(is_call, first, second)


class UnitValue(NamedTuple):
    """A method's answer, each field of shape (lanes,). Where `converged` is false the rest is ignored.

    `boundary` is the highest spot at which exercise is optimal today, and 0 if there is none.
    """

    price: Array
    delta: Array
    gamma: Array
    boundary: Array
    is_exercised: Array
    converged: Array
    accepted_steps: Array
    rejected_steps: Array


def is_constant_american(contracts: Contract) -> Array:
    """Whether each is American, and sees no dividend date and no change of rate or yield."""
    is_constant = contracts.option.is_american & ~contracts.has_dividends
    for rate in contracts.curves:
        lowest, highest = curve.extremes(rate, contracts.elapsed, contracts.option.maturity)
        is_constant &= lowest == highest
    if contracts.curves and contracts.counts_every_event:
        is_constant &= (contracts.jump_times == contracts.maturity[:, None]).all(axis=1)
    return cast(Array, is_constant)


class UnitPutMethod(Method):
    """A method for American puts under CEV with one rate and one yield."""

    takes_curves: ClassVar[bool] = False  # of which it covers the stretches that are flat

    @abstractmethod
    def covers_put(self, put: UnitPut) -> Field: ...

    @abstractmethod
    def value_put(self, put: UnitPut) -> UnitValue: ...

    def covers(self, contracts: Contract) -> Field | None:
        if not contracts.model.is_cev or (contracts.curves and not self.takes_curves):
            return None
        return is_constant_american(contracts) & self.covers_put(UnitPut.of(contracts))

    def rules_out(self, contracts: Contract) -> Field | bool:
        if not contracts.model.is_cev:
            return True
        option = contracts.option
        is_out = option.is_european | option.is_bermudan | contracts.has_dividends
        for rate in contracts.curves:
            lowest, highest = curve.extremes(rate, contracts.elapsed, option.maturity)
            is_out |= lowest < highest
        return is_out

    def value(self, contracts: Contract) -> Value:
        put = UnitPut.of(contracts)
        return in_currency(contracts, put, self.value_put(put))


def in_currency(contracts: Contract, put: UnitPut, value: UnitValue) -> Value:
    """The contracts' value, with errors that cross a no-arbitrage bound cut off."""
    spot, strike, s, is_call = contracts.model.spot, contracts.option.strike, put.spot, put.from_call
    delta, gamma = jnp.where(value.delta > 0, 0.0, value.delta), jnp.where(value.gamma < 0, 0.0, value.gamma)
    theta = (
        put.rate * value.price
        - (put.rate - put.dividend_yield) * s * delta
        - (put.spot_sigma * s) ** 2 * gamma / 2
    )
    theta = with_value(theta, jnp.where(put.is_american & (theta > 0), 0.0, theta))
    given, scale = swapped(is_call, spot, strike)
    # Only the number is cut off: a price that rounds to its floor still has its Greeks.
    price = scale * value.price
    price = with_value(price, jnp.maximum(price, jnp.where(put.is_american & (s < 1), scale - given, 0.0)))
    has_boundary = value.boundary > 1e-18
    call_boundary = jnp.where(has_boundary, strike / jnp.where(has_boundary, value.boundary, 1.0), jnp.inf)
    is_exercised = value.is_exercised & (s < 1)
    return Value(
        # Intrinsic value to the last digit, so that comparing with it tells who should exercise.
        price=jnp.where(is_exercised, scale - given, price),
        delta=jnp.where(
            is_exercised, jnp.where(is_call, 1.0, -1.0), jnp.where(is_call, value.price - s * delta, delta)
        ),
        gamma=jnp.where(is_exercised, 0.0, jnp.where(is_call, s**2, 1.0) / scale * gamma),
        theta=jnp.where(is_exercised, 0.0, scale * theta),
        boundary=jnp.where(is_call, call_boundary, scale * value.boundary),
        status=jnp.where(value.converged, float(Status.OK), float(Status.NOT_CONVERGED)),
        accepted_steps=value.accepted_steps,
        rejected_steps=value.rejected_steps,
    )
