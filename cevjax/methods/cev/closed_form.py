"""The European price, for any alpha."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.core.fields import Field
from cevjax.core.status import MethodUsed
from cevjax.methods.cev.distant import distant_boundary, has_distant_boundary
from cevjax.methods.cev.unit_put import UnitPut, UnitValue, in_currency, swapped
from cevjax.methods.contract import Contract
from cevjax.methods.method import Method, Tuning, Value
from cevjax.models import curve
from cevjax.numerics.elementary import (
    atanrel,
    clipped,
    cos_and_sin,
    exprel,
    larger,
    log_exprel,
    logrel,
    smaller,
)
from cevjax.numerics.fusion import computed_once, fields_computed_once

_NODES = 18
_STEP = 0.3
_CLEARANCE = 4.0  # keeps the contour away from the essential singularity at p = 0


class European(NamedTuple):
    price: Array
    delta: Array
    gamma: Array


def european_put(put: UnitPut, nodes: int = _NODES) -> European:
    """The European unit put, smooth through alpha = 0.

    Its two noncentral chi-square probabilities, of arguments 2X and 2Y, are inverse Laplace
    transforms of exp((p - X)(p - Y) / p) p^-nu with a pole at X or at Y. One midpoint rule on a
    parabola through the saddle gives both, and each pole's effect on the rule is known exactly.
    Logarithms of p are divided by |alpha|, so that every term has a limit at alpha = 0.
    """
    limit = 100 if put.spot.dtype == np.float64 else 25  # of an exponent
    sign = jnp.where(put.alpha < 0, -1.0, 1.0)
    kappa = sign * put.alpha
    log_spot = jnp.log(put.spot)
    carry = (put.rate - put.dividend_yield) * put.maturity
    log_forward = log_spot + carry
    log_variance = (
        2 * jnp.log(put.spot_sigma)
        + jnp.log(put.maturity)
        + log_exprel(-2 * put.alpha * carry)
        - 2 * put.alpha * log_spot
    )

    # The contour crosses the real axis at p0 = size / alpha^2 = sqrt(XY) exp(kappa * crossing).
    log_spread = log_variance + put.alpha * log_forward
    spread = jnp.exp(clipped(log_spread, -limit, limit))
    half = kappa * spread / 2
    offset = spread / 2 * (1 + half / (1 + jnp.sqrt(1 + half**2)) + 4 * _CLEARANCE * kappa)
    size = (1 + kappa * offset) / (2 * spread)
    beyond_clip = larger(log_spread - limit, 0) / jnp.where(log_spread > limit, kappa, 1.0)
    crossing = offset * logrel(kappa * offset) + beyond_clip

    step = 2 * _STEP * (_NODES / nodes) ** 0.5 / jnp.sqrt(size)
    log_forward, size, crossing, step = computed_once(log_forward, size, crossing, step)

    # The first pole is that of the bank-account measure, the second that of the share measure.
    distances = crossing - log_forward, crossing + log_forward
    log_ratios = [larger(kappa * distance, -limit) for distance in distances]  # log(p0 / pole)
    nears = [
        jnp.where(log_ratio > -limit, distance, -limit / jnp.where(log_ratio > -limit, 1.0, kappa))
        for distance, log_ratio in zip(distances, log_ratios, strict=True)
    ]
    gaps = computed_once(
        *(near * exprel(-log_ratio) for near, log_ratio in zip(nears, log_ratios, strict=True))
    )
    log_height = [size * gaps[0] * gaps[1] - distance / 2 for distance in distances]
    contour = _Contour.of(nodes, step[None], kappa[None], size[None], crossing[None])
    density = contour.weight[0].sum(axis=0)

    def probability(pole: int, side: int) -> Array:
        is_y, log_ratio = side * sign > 0, log_ratios[pole]
        integral = contour.around(gaps[pole][None], is_y[None])
        integral *= jnp.exp(log_height[pole] - jnp.where(is_y, log_ratio, 0.0))
        return _pole_share(side * nears[pole] * exprel(-log_ratio / 2) / step) - side * integral

    bank, share = computed_once(probability(0, 1), probability(1, -1))
    discount, yield_discount = jnp.exp(-put.rate * put.maturity), jnp.exp(-put.dividend_yield * put.maturity)
    log_curvature = log_height[1] - 2 * put.alpha * log_forward - log_variance - log_spot
    return European(
        price=discount * bank - put.spot * yield_discount * share,
        delta=yield_discount * (put.alpha * density * jnp.exp(log_height[1]) - share),
        gamma=yield_discount * density * jnp.exp(smaller(log_curvature, 3 * limit)),
    )


class _Contour(NamedTuple):
    """The midpoint rule along p = p0 (1 + i z)^2, with z = kappa t / 2 and a row for each node.

    Complex numbers are pairs of real and imaginary parts, which XLA can vectorise.
    """

    offset: tuple[Array, Array]  # (p / p0 - 1) / kappa
    ratio: tuple[Array, Array]  # p / p0
    weight: tuple[Array, Array]

    @classmethod
    def of(cls, nodes: int, step: Array, kappa: Array, size: Array, crossing: Array) -> "_Contour":
        t = (jnp.arange(nodes, dtype=step.dtype)[:, None] + 0.5) * step
        z = kappa * t / 2
        shrink, bend, ratio = 1 / (1 + z**2), -t * z / 2, (1 - z**2, 2 * z)
        (far_gap,) = computed_once(2 * crossing * exprel(-2 * kappa * crossing))
        real, imaginary = _times(_times((bend, t), (bend + far_gap, t)), (ratio[0], -ratio[1]))
        height = jnp.exp(size * shrink**2 * real + bend / 2 * logrel(z**2)) * shrink * step / jnp.pi
        height, angle = computed_once(height, size * shrink**2 * imaginary - t / 2 * atanrel(z))
        turn = computed_once(*cos_and_sin(angle))
        return cls((bend, t), ratio, _times(turn, (height, -z * height)))

    def around(self, gap: Array, is_y: Array) -> Array:
        """The integral with a pole `gap` from the crossing."""
        pairs = zip(self.weight, _times(self.weight, self.ratio), strict=True)
        real, imaginary = (jnp.where(is_y, *pair) for pair in pairs)
        to_pole, t = gap + self.offset[0], self.offset[1]
        return ((real * to_pole + imaginary * t) / (to_pole**2 + t**2)).sum(axis=0)


def _times(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, Array]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _pole_share(steps: Array) -> Array:
    # Far from the contour the correction is below the rule's own error, and would swamp tiny prices.
    return jnp.where(
        jnp.abs(steps) > 6,
        (steps > 0).astype(steps.dtype),
        jax.nn.sigmoid(2 * jnp.pi * clipped(steps, -7, 7)),
    )


class ClosedForm(Method):
    """The noncentral chi-square formula, for contracts without cash dividends or early exercise.

    That includes American contracts that are never worth exercising early, such as a call with a
    positive rate and no yield, and those whose boundary is too far away to add to the price.
    """

    code: ClassVar[MethodUsed] = MethodUsed.CLOSED_FORM

    _nodes: int = eqx.field(static=True, default=_NODES, repr=False)

    @property
    def tuning(self) -> Tuning:
        return Tuning(lanes=64, bytes_per_lane=4_000, is_cheap=True)

    def covers(self, contracts: Contract) -> Field | None:
        option, model = contracts.option, contracts.model
        if not model.is_cev:
            return None
        rate, income = (
            curve.extremes(x, contracts.elapsed, option.maturity) for x in (model.rate, model.dividend_yield)
        )
        # Of the unit put, which is never exercised if it earns no interest and forgoes at least as much.
        (highest_rate, _), (_, lowest_yield) = (swapped(option.is_call, rate[i], income[i]) for i in (1, 0))
        is_never_exercised = (highest_rate <= 0) & (lowest_yield >= highest_rate)
        is_european = ~(option.is_american | option.is_bermudan) | is_never_exercised
        return (is_european & ~contracts.has_dividends) | has_distant_boundary(contracts)

    def rules_out(self, contracts: Contract) -> Field | bool:
        option, model = contracts.option, contracts.model
        if not model.is_cev:
            return True
        highest = (
            curve.extremes(x, contracts.elapsed, option.maturity)[1]
            for x in (model.rate, model.dividend_yield)
        )
        rate, income = swapped(option.is_call, *highest)
        may_exercise = (rate > 0) & (option.is_bermudan | (option.is_american & (rate >= income)))
        return may_exercise | contracts.has_dividends

    def value(self, contracts: Contract) -> Value:
        put = UnitPut.of(contracts)
        steady = _with_constant_rates(contracts, put) if contracts.curves else put
        european = european_put(fields_computed_once(steady), self._nodes)
        zero, boundary = jnp.zeros_like(put.spot), distant_boundary(put)
        return in_currency(contracts, put, UnitValue(*european, boundary, zero > 0, zero == 0, zero, zero))

    def refined(self) -> Self:
        return type(self)(self._nodes + 6)


def _with_constant_rates(contracts: Contract, put: UnitPut) -> UnitPut:
    """The put with the same forward, discount and variance, which alone decide a European price."""

    def averages(contract: Contract) -> tuple[Array, Array, Array]:
        model, start, maturity = contract.model, contract.elapsed, contract.maturity
        knots = jnp.concatenate([0 * maturity[None], jnp.sort(contract.jump_times), maturity[None]])
        interest, income = (
            curve.integrated(x, start, start + knots) for x in (model.rate, model.dividend_yield)
        )
        # The forward's variance grows at a rate proportional to exp(2 alpha carry).
        growth = 2 * model.alpha * (interest - income)
        variance = (jnp.diff(knots) * jnp.exp(growth[:-1]) * exprel(jnp.diff(growth))).sum()
        return interest[-1] / maturity, income[-1] / maturity, variance / (maturity * exprel(growth[-1]))

    rate, dividend_yield, variance_ratio = contracts.each(averages)
    rate, dividend_yield = swapped(put.from_call, rate, dividend_yield)
    return put._replace(
        rate=rate, dividend_yield=dividend_yield, spot_sigma=put.spot_sigma * jnp.sqrt(variance_ratio)
    )
