"""The sigma that reproduces a price."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cevjax.core.fields import Field, array_module, is_traced, non_negative_field
from cevjax.core.ranges import RANGES
from cevjax.core.status import Status
from cevjax.methods.cev.boundary_integral import BoundaryIntegral
from cevjax.methods.cev.boundary_integral.inverse import Inverse
from cevjax.methods.method import PRICE_JUMP
from cevjax.methods.registry import MethodChoice
from cevjax.models import curve
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.pricing.batch import Batch, batch_of
from cevjax.pricing.evaluate import chain_rule, differentiated, evaluate, moving_leaves
from cevjax.pricing.implied_guess import first_guess
from cevjax.pricing.inputs import Layout
from cevjax.pricing.request import Request
from cevjax.pricing.results import ImpliedSigma
from cevjax.pricing.table import Row
from cevjax.pricing.verbs import as_result
from cevjax.runtime import placement
from cevjax.runtime.isolation import times

_MOST_ITERATIONS = 80
_AT_BOUND = 1e-12  # of max(spot, strike)
_SETTLED = 1e-7  # a relative miss, from which one more step leaves next to none
_FIRST_SLOPE = 3.0  # of the log time value in log sigma: 1 at the money, and more away from it
_PINNED = 1e-9  # the relative width of a bracket
_SEARCHING = -1
_SIGMA = "model.sigma"


class _Search(NamedTuple):
    sigma: Any
    low: Any
    high: Any  # infinite until some sigma has overshot
    earlier: Any  # the last sigma tried
    miss: Any  # its miss
    status: Any


def implied_sigma(option: Option, model: CEV, price: Any, method: MethodChoice = None) -> ImpliedSigma:
    """The sigma at which each contract is worth `price`, all else as in `model`.

    With alpha = 0 this is the Black-Scholes implied volatility, American or European. `model.sigma`
    plays no part. The result is differentiable, by the implicit function theorem.
    """
    quote = non_negative_field("price", price)
    batch = batch_of(option, model, price=price if hasattr(price, "iloc") else quote)
    if not model.is_cev:
        raise TypeError(
            f"implied_sigma needs a cevjax.CEV, with one sigma to solve for; got {type(model).__name__}"
        )
    request = dataclasses.replace(Request.of(method, (Row.PRICE,)), sharing=None)
    search = _differentiable_search if is_traced((quote, batch.leaves)) else _search
    sigma, status = search(request, batch.layout, batch.leaves, quote)
    return ImpliedSigma(as_result(sigma), as_result(status.astype(np.int32)))


@np.errstate(all="ignore")  # finished quotes are NaN
def _search(request: Request, layout: Layout, leaves: tuple, quote: Field) -> tuple[Any, Any]:
    """The secant method on the log of the value over its lower bound, kept inside a bracket."""
    given, fields = Batch.of(layout, leaves), (*leaves, quote)
    is_plain = not (is_traced(fields) or placement.spans_processes(fields))
    xp = np if is_plain and placement.is_on_cpu(fields) else jnp
    batch = Batch.of(layout, [xp.asarray(leaf, float) for leaf in leaves])
    rounding = 0 if quote.dtype == np.float64 and xp is np else 4 * float(np.finfo(quote.dtype).eps)
    quote, top = xp.broadcast_to(xp.asarray(quote, float), batch.shape), RANGES["sigma"].high
    option, model, zero = batch.contracts.option, batch.contracts.model, xp.zeros(batch.shape)
    size = xp.maximum(batch.full(model.spot), batch.full(option.strike))
    still = evaluate(Request((), (Row.PRICE,)), batch.replacing({_SIGMA: zero}))
    floor, floor_status = xp.asarray(still[Row.PRICE]), xp.asarray(still[Row.STATUS])
    excess, margin = quote - floor, max(_AT_BOUND, rounding) * size
    verdicts = {
        Status.INVALID_INPUT: (floor_status == int(Status.INVALID_INPUT)) | ~xp.isfinite(quote) | (quote < 0),
        Status.NOT_CONVERGED: floor_status != 0,
        Status.BELOW_LOWER_BOUND: excess < -margin,
        Status.AT_INTRINSIC: excess <= margin,
        Status.ABOVE_UPPER_BOUND: quote > _upper_bound(batch),
    }
    status = xp.select(list(verdicts.values()), [float(code) for code in verdicts], float(_SEARCHING))

    def step(search: _Search) -> _Search:
        is_open = search.status == _SEARCHING
        # NaN input is refused without a solve, so finished quotes cost nothing.
        trial = batch.replacing({_SIGMA: xp.where(is_open, search.sigma, np.nan)})
        table = evaluate(request, trial)
        value, solved = xp.asarray(table[Row.PRICE]) - floor, xp.asarray(table[Row.STATUS])
        low = xp.where(value < excess, search.sigma, search.low)
        high = xp.where(value < excess, search.high, search.sigma)
        miss = xp.log(value / excess)  # not finite where the trial leaves no time value
        secant = (miss - search.miss) / xp.log(search.sigma / search.earlier)
        slope = xp.where(xp.isfinite(secant) & (secant > 0), secant, _FIRST_SLOPE)
        better = xp.minimum(search.sigma * xp.exp(xp.clip(-miss / slope, -2, 1)), top)
        is_gaining = xp.isfinite(miss) & ~(abs(miss) > abs(search.miss)) & (better > low) & (better < high)
        halfway = xp.where(high > top, xp.minimum(2 * search.sigma, top), (low + high) / 2)
        is_settled = abs(miss) < _SETTLED * xp.minimum(slope, 1)
        is_pinned = (high - low < max(_PINNED, rounding) * search.sigma) & (
            abs(value - excess) < PRICE_JUMP * size
        )
        status = xp.select(
            [solved != 0, is_settled | is_pinned, low >= top],
            [solved, zero + int(Status.OK), zero + int(Status.ABOVE_UPPER_BOUND)],
            float(_SEARCHING),
        )
        now = xp.where(is_settled | is_gaining, better, halfway), low, high, search.sigma, miss, status
        return _Search(*(xp.where(is_open, *pair) for pair in zip(now, search, strict=True)))

    def is_unfinished(state: tuple[Any, _Search]) -> Any:
        return (state[0] < _MOST_ITERATIONS) & (state[1].status == _SEARCHING).any()

    start = _Search(
        first_guess(batch, excess, floor), zero, zero + np.inf, zero + np.nan, zero + np.nan, status
    )
    state = 0, _with_moving_boundary(request, batch, quote, start)
    if is_plain and not is_traced(state):  # on an accelerator, `jit` traces the work on constants too
        while is_unfinished(state):
            state = state[0] + 1, step(state[1])
    else:
        state = lax.while_loop(is_unfinished, lambda state: (state[0] + 1, step(state[1])), state)
    status = xp.where(state[1].status == _SEARCHING, float(Status.NOT_CONVERGED), state[1].status)
    results = xp.stack([xp.where(status == 0, state[1].sigma, np.nan), status])
    return tuple(placement.beside(given, results) if is_plain else results)


def _with_moving_boundary(request: Request, batch: Batch, quote: Field, search: _Search) -> _Search:
    """Settles the quotes that the boundary integral can invert in one go."""
    inverses = tuple(Inverse(method) for method in request.methods if isinstance(method, BoundaryIntegral))
    if not inverses:
        return search
    xp, is_open = array_module(quote), search.status == _SEARCHING
    trial = batch.replacing({_SIGMA: xp.where(is_open, search.sigma, np.nan)}).with_quote(quote)
    table = evaluate(Request(inverses, (Row.SIGMA,)), trial)
    sigma, status, method = (xp.asarray(table[row]) for row in (Row.SIGMA, Row.STATUS, Row.METHOD))
    is_found = (status == 0) & (method == int(Inverse.code)) & (sigma <= RANGES["sigma"].high)
    return search._replace(
        sigma=xp.where(is_found, sigma, search.sigma), status=xp.where(is_found, status, search.status)
    )


def _upper_bound(batch: Batch) -> Field:
    """The strike for a put and the spot for a call, paid at the best time allowed."""
    option, model, xp = batch.contracts.option, batch.contracts.model, array_module(*batch.leaves)
    maturity, is_early, bounds = batch.full(option.maturity), batch.full(option.is_american), []
    is_early = is_early | batch.full(option.is_bermudan)
    for amount, rate in ((model.spot, model.dividend_yield), (option.strike, model.rate)):
        at_best = xp.minimum(batch.full(curve.extremes(rate, 0.0, maturity)[0]), 0) * maturity
        bounds.append(
            batch.full(amount) * xp.exp(-xp.where(is_early, at_best, curve.integrated(rate, 0.0, maturity)))
        )
    return xp.where(batch.full(option.is_call), *bounds)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable_search(request: Request, layout: Layout, leaves: tuple, quote: Field) -> tuple[Any, Any]:
    sigma, status = _search(request, layout, leaves, quote)
    return jnp.asarray(sigma, float), jnp.asarray(status, float)


@partial(_differentiable_search.defjvp, symbolic_zeros=True)
def _search_jvp(request: Request, layout: Layout, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (leaves, quote), (leaf_tangents, quote_tangent) = primals, tangents
    sigma, status = _differentiable_search(request, layout, leaves, quote)
    zero, place = jax.custom_derivatives.SymbolicZero, layout.index(_SIGMA)
    moving = {i: tangent for i, tangent in moving_leaves(layout, leaf_tangents, zero).items() if i != place}
    batch = Batch.of(layout, leaves).replacing({_SIGMA: sigma})
    _, slopes = differentiated(request, batch, (place, *moving))
    vega = slopes[0, 0]
    tangent = jnp.zeros_like(sigma) if isinstance(quote_tangent, zero) else times(1 / vega, quote_tangent)
    if moving:
        tangent += chain_rule(batch, -slopes[1:] / vega[None, None], moving)[0]
    return (sigma, status), (tangent, jnp.zeros_like(status))
