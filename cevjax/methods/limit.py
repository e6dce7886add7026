"""Contracts with nothing left to chance: no time, no volatility, or a spot or strike of zero."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from cevjax.core.fields import Field, array_module
from cevjax.core.status import MethodUsed
from cevjax.methods.contract import Contract
from cevjax.methods.method import Method, Tuning, Value
from cevjax.models import curve
from cevjax.numerics.elementary import with_value

# Each of these changes the price by less than 1e-8 of max(spot, strike).
_NO_VOLATILITY = 2e-8
_NEGLIGIBLE = 3e-9  # a put's spot over its strike, or a call's strike over its spot
_WORTHLESS = 1e20  # the same
_BISECTIONS = 40


class Limit(Method):
    """The best exercise along the deterministic path of the spot."""

    code: ClassVar[MethodUsed] = MethodUsed.LIMIT

    finds_boundary: bool = eqx.field(static=True, default=True)  # with events, that costs forty prices

    @property
    def tuning(self) -> Tuning:
        return Tuning(lanes=128, bytes_per_lane=2_000, is_cheap=True, reads_events=True)

    def covers(self, contracts: Contract) -> Field:
        option, model, maturity = contracts.option, contracts.model, contracts.maturity
        if contracts.has_drift or contracts.regimes > 1:
            return maturity == 0
        xp, is_call = array_module(maturity), option.is_call
        given, received = (
            xp.where(is_call, option.strike, model.spot),
            xp.where(is_call, model.spot, option.strike),
        )
        # With no strike, a call is still an option on what the dividends leave.
        is_sure = (given <= _NEGLIGIBLE * received) & ~(is_call & contracts.has_dividends)
        is_covered = (maturity == 0) | is_sure | (given >= _WORTHLESS * received)
        if not model.is_cev:
            return is_covered
        span = contracts.elapsed, option.maturity
        carry = curve.integrated(model.rate, *span) - curve.integrated(model.dividend_yield, *span)
        growth = model.alpha * xp.log(model.spot / model.reference_spot) + xp.maximum(model.alpha * carry, 0)
        return is_covered | (
            model.sigma * xp.sqrt(maturity) * xp.exp(xp.minimum(growth, 80)) < _NO_VOLATILITY
        )

    def rules_out(self, contracts: Contract) -> Field | bool:
        if contracts.model.is_cev:  # whose traced sigma may be zero
            return False
        terms = contracts.maturity + contracts.option.strike + contracts.model.spot
        return ~self.covers(contracts) & (terms >= 0)

    def value(self, contracts: Contract) -> Value:
        return contracts.each(partial(_value, self.finds_boundary))

    def refined(self) -> Self:
        return self


def _value(finds_boundary: bool, contract: Contract) -> Value:
    option, spot, zero = contract.option, jnp.asarray(contract.model.spot), jnp.zeros_like(contract.maturity)

    def with_delta(spot: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda spot: _best_exercise(contract, spot), (spot,), (zero + 1,))

    (price, delta), (_, gamma) = jax.jvp(with_delta, (spot,), (zero + 1,))
    is_settled = (contract.maturity == 0) | (
        _may_exercise_today(contract) & (price <= _payoff(contract, spot))
    )
    theta = (
        _today(contract, contract.rate(zero)) * price - _today(contract, contract.drift(zero, spot)) * delta
    )
    edge = _boundary(contract) if finds_boundary else zero
    boundary = jnp.where(edge > 0, option.strike / jnp.where(edge > 0, edge, 1.0), jnp.inf)
    return Value(
        price, delta, gamma, jnp.where(is_settled, 0.0, theta),
        jnp.where(option.is_call, boundary, option.strike * edge), zero, zero, zero
    )  # fmt: skip


def _today(contract: Contract, by_regime: Array) -> Array:
    return by_regime[0] if contract.regimes == 1 else by_regime[contract.regime()]


def _payoff(contract: Contract, level: Array, discount: Array | float = 1.0) -> Array:
    gap = level - discount * contract.option.strike
    return jnp.where(contract.option.is_call, gap, -gap)


def _may_exercise_today(contract: Contract) -> Array:
    is_due = (contract.exercise_times == 0).any() & contract.option.is_bermudan
    return jnp.asarray(contract.option.is_american | is_due)


def _events(contract: Contract) -> tuple[Array, ...]:
    """Times, whether each is an exercise date, and the dividends. Exercise comes before a drop."""
    dates, (paid, amounts, fractions), maturity = (
        contract.exercise_times,
        contract.payments,
        contract.maturity,
    )
    others = jnp.concatenate([contract.jump_times, maturity[None]])
    times = jnp.concatenate([dates, paid, others])
    padding = len(dates), len(others)
    events = (
        times,
        jnp.pad(dates < maturity, (0, len(paid) + len(others))),
        jnp.pad(amounts, padding),
        jnp.pad(fractions, padding),
    )
    return events if len(times) == 1 else tuple(x[jnp.argsort(times, stable=True)] for x in events)


def _best_exercise(contract: Contract, spot: Array) -> Array:
    """Levels are carried as present values, which cannot overflow."""
    strike, is_american = contract.option.strike, contract.option.is_american

    def until_next(carried: tuple, event: tuple[Array, ...]) -> tuple[tuple, None]:
        (now, level, discount, best), (time, is_date, amount, fraction) = carried, event
        middle = lax.stop_gradient(now + time) / 2
        r, q = _today(contract, contract.rate(middle)), contract.dividend_yield(middle)
        # Between events, the discounted payoff is stationary only where r K = q S.
        interest, income = r * strike * discount, q * level
        turns = (jnp.sign(interest) * jnp.sign(income) > 0) & (r != q)
        logs = [jnp.log(jnp.abs(jnp.where(turns, x, 1.0))) for x in (interest, income)]
        turning = (logs[0] - logs[1]) / jnp.where(turns, r - q, 1.0)
        turning = jnp.where((turning > 0) & (turning < time - now), turning, 0.0)
        for wait, is_open in (
            (0.0, is_american),
            (turning, is_american),
            (time - now, is_american | is_date),
        ):
            payoff = _payoff(contract, level * jnp.exp(-q * wait), discount * jnp.exp(-r * wait))
            best = jnp.where(is_open & (payoff > best), payoff, best)
        discount *= jnp.exp(-r * (time - now))
        level = level * jnp.exp(-q * (time - now)) * (1 - fraction) - discount * amount
        return (time, jnp.where(level < 0, 0.0, level), discount, best), None

    zero = jnp.zeros_like(spot)
    (_, level, discount, best), _ = lax.scan(until_next, (zero, spot, zero + 1, zero), _events(contract))
    payoff = _payoff(contract, level, discount)
    best = jnp.where(payoff > best, payoff, best)
    if not (model := contract.model).is_cev:
        return best
    # Exactly at the money the payoff's kink is felt: delta is a half, and vega is not zero.
    rounding = 4 * float(jnp.finfo(spot.dtype).eps) * strike
    is_balanced = (best - payoff < rounding) & (best < rounding) & (spot == strike) & (contract.maturity > 0)
    life, start, reference = (
        jnp.where(is_balanced, x, 1.0) for x in (contract.maturity, spot, model.reference_spot)
    )
    spread = level * model.sigma * (start / reference) ** model.alpha * jnp.sqrt(life / (2 * math.pi))
    return jnp.where(is_balanced, with_value(payoff / 2, zero) + spread, best)


def _boundary(contract: Contract) -> Array:
    """The boundary over the strike for a put, and its inverse for a call; 0 if there is none."""
    option, zero = contract.option, jnp.zeros_like(contract.maturity)
    now = jnp.where(
        (contract.maturity == 0) & (contract.elapsed > 0), -1e-6, zero
    )  # the last rates hold at expiry
    rates = _today(contract, contract.rate(now)), contract.dividend_yield(now)
    r, q = jnp.where(option.is_call, rates[1], rates[0]), jnp.where(option.is_call, *rates)
    is_capped = (r > 0) & (q > r)
    edge = jnp.where((r <= 0) & (q >= r), 0.0, jnp.where(is_capped, r / jnp.where(is_capped, q, 1.0), 1.0))
    edge = jnp.where(
        option.is_american, edge, (option.is_bermudan & (contract.maturity == 0)).astype(edge.dtype)
    )
    still = lax.stop_gradient(contract)

    def level_at(edge: Array) -> Array:
        return jnp.where(option.is_call, 1 / edge, edge) * still.option.strike

    def earns(edge: Array) -> Array:
        drift = _today(still, still.drift(now, level_at(edge)))
        return rates[0] * _payoff(still, level_at(edge)) > jnp.where(option.is_call, drift, -drift)

    def is_exercised(edge: Array) -> Array:
        return _best_exercise(still, level_at(edge)) <= _payoff(still, level_at(edge))

    if contract.has_drift:
        return jnp.where(
            option.is_american & ~earns(zero + 1),
            _highest(earns),
            _may_exercise_today(contract).astype(edge.dtype),
        )
    if len(_events(contract)[0]) == 1:
        return edge
    has_events = contract.has_dividends | option.is_bermudan | (contract.jump_times < contract.maturity).any()
    searched = jnp.where(_may_exercise_today(contract), _highest(is_exercised), 0.0)
    return jnp.where(has_events & (contract.maturity > 0), searched, edge)


def _highest(holds: Callable[[Array], Array]) -> Array:
    """The top of the part of (0, 1) on which `holds` is true, if that part starts at 0."""

    def bisect(low: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(holds(low + step), low + step, low), None

    return lax.scan(bisect, jnp.zeros(()), 0.5 ** jnp.arange(1.0, _BISECTIONS + 1))[0]
