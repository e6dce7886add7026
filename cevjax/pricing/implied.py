"""The sigma that reproduces a price."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cevjax.fields import Field, array_module, as_floats, first_position, is_traced, known
from cevjax.methods.method import PRICE_JUMP
from cevjax.methods.registry import MethodChoice
from cevjax.models import curve
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.pricing.batch import Batch, batch_of
from cevjax.pricing.evaluate import chain_rule, differentiated, evaluate, moving_leaves
from cevjax.pricing.results import ImpliedSigma
from cevjax.pricing.routing import Request
from cevjax.pricing.verbs import as_result
from cevjax.ranges import RANGES
from cevjax.runtime import placement
from cevjax.runtime.derivatives import Row
from cevjax.runtime.inputs import Layout
from cevjax.runtime.isolation import times
from cevjax.status import Status

_MOST_ITERATIONS = 80
_AT_BOUND = 1e-12  # of max(spot, strike)
_SETTLED = 3e-6  # a relative step of Newton's, which leaves about its square
_PINNED = 1e-9  # the relative width of a bracket
_SEARCHING = -1
_SIGMA = "model.sigma"


class _Search(NamedTuple):
    sigma: Any
    low: Any
    high: Any  # infinite until some sigma has overshot
    status: Any


def implied_sigma(option: Option, model: CEV, price: Any, method: MethodChoice = None) -> ImpliedSigma:
    """The sigma at which each contract is worth `price`, all else as in `model`.

    With alpha = 0 this is the Black-Scholes implied volatility, American or European. `model.sigma`
    is only the first guess. The result is differentiable, by the implicit function theorem.
    """
    quote = as_floats("price", price)
    (seen,) = known(quote)
    if not (is_valid := np.isfinite(seen) & (seen >= 0)).all():
        index, where = first_position(~is_valid)
        raise ValueError(f"price is {seen[index]:g}{where}; expected a finite number, 0 or more")
    batch = batch_of(option, model, price=price if hasattr(price, "iloc") else quote)
    if not isinstance(model, CEV):
        raise TypeError(
            f"implied_sigma needs a cevjax.CEV, with one sigma to solve for; got {type(model).__name__}"
        )
    request = dataclasses.replace(Request.of(method, (Row.PRICE,)), sharing=None)
    search = _differentiable_search if is_traced((quote, batch.leaves)) else _search
    sigma, status = search(request, batch.layout, batch.leaves, quote)
    return ImpliedSigma(as_result(sigma), as_result(status.astype(np.int32)))


def _search(request: Request, layout: Layout, leaves: tuple, quote: Field) -> tuple[Any, Any]:
    """Newton's method on the log of the value over its lower bound, kept inside a bracket."""
    given, fields = Batch.of(layout, leaves), (*leaves, quote)
    is_plain = not (is_traced(fields) or placement.spans_processes(fields))
    xp = np if is_plain and placement.is_on_cpu(fields) else jnp
    batch = Batch.of(layout, [xp.asarray(leaf, float) for leaf in leaves])
    rounding = 0 if quote.dtype == np.float64 and xp is np else 4 * float(np.finfo(quote.dtype).eps)
    quote, top = xp.broadcast_to(xp.asarray(quote, float), batch.shape), RANGES["sigma"].high
    option, model = batch.contracts.option, batch.contracts.model

    def full(values: Any) -> Any:
        return xp.broadcast_to(values, batch.shape)

    size, zero = xp.maximum(full(model.spot), full(option.strike)), xp.zeros(batch.shape)
    floor, floor_status = xp.asarray(evaluate(request, batch.replacing({_SIGMA: zero})))[:2]
    excess, margin = quote - floor, max(_AT_BOUND, rounding) * size
    verdicts = {
        Status.INVALID_INPUT: (floor_status == int(Status.INVALID_INPUT)) | ~xp.isfinite(quote) | (quote < 0),
        Status.NOT_CONVERGED: floor_status != 0,
        Status.BELOW_LOWER_BOUND: excess < -margin,
        Status.AT_INTRINSIC: excess <= margin,
        Status.ABOVE_UPPER_BOUND: quote > _upper_bound(batch),
    }
    status = xp.select(list(verdicts.values()), [float(code) for code in verdicts], float(_SEARCHING))
    with_vega = request.with_derivative(batch, (Row.PRICE,), (layout.index(_SIGMA),))

    def step(search: _Search) -> _Search:
        is_open = search.status == _SEARCHING
        # NaN input is refused without a solve, so finished quotes cost nothing.
        trial = batch.replacing({_SIGMA: xp.where(is_open, search.sigma, np.nan)})
        price, vega, solved = xp.asarray(evaluate(with_vega, trial))[:3]
        value = price - floor
        low = xp.where(value < excess, search.sigma, search.low)
        high = xp.where(value < excess, search.high, search.sigma)
        has_slope = (value > 0) & (vega > 1e-30 * size) & (excess > 0)
        log_miss = xp.log(xp.where(has_slope, excess, 1.0) / xp.where(has_slope, value, 1.0))
        change = log_miss * value / xp.where(has_slope, vega * search.sigma, 1.0)
        newton = xp.minimum(search.sigma * xp.exp(xp.clip(change, -2, 1)), top)
        halfway = xp.where(high > top, xp.minimum(2 * search.sigma, top), (low + high) / 2)
        is_settled = has_slope & (abs(change) < _SETTLED)
        sigma = xp.where(is_settled | (has_slope & (newton > low) & (newton < high)), newton, halfway)
        is_pinned = high - low < max(_PINNED, rounding) * search.sigma
        status = xp.select(
            [solved != 0, is_settled | (is_pinned & (abs(value - excess) < PRICE_JUMP * size)), low >= top],
            [solved, zero + int(Status.OK), zero + int(Status.ABOVE_UPPER_BOUND)],
            float(_SEARCHING),
        )
        return _Search(
            *(xp.where(is_open, *pair) for pair in zip((sigma, low, high, status), search, strict=True))
        )

    def is_unfinished(state: tuple[Any, _Search]) -> Any:
        return (state[0] < _MOST_ITERATIONS) & (state[1].status == _SEARCHING).any()

    guess = xp.clip(xp.nan_to_num(full(model.sigma)), 0.05, 2.0)
    state = 0, _Search(guess, zero, zero + np.inf, status)
    if is_plain:
        while is_unfinished(state):
            state = state[0] + 1, step(state[1])
    else:
        state = lax.while_loop(is_unfinished, lambda state: (state[0] + 1, step(state[1])), state)
    status = xp.where(state[1].status == _SEARCHING, float(Status.NOT_CONVERGED), state[1].status)
    results = xp.stack([xp.where(status == 0, state[1].sigma, np.nan), status])
    return tuple(placement.beside(given, results) if is_plain else results)


def _upper_bound(batch: Batch) -> Field:
    """The strike for a put and the spot for a call, paid at the best time allowed."""
    option, model, xp = batch.contracts.option, batch.contracts.model, array_module(*batch.leaves)
    bounds = []
    for amount, rate in ((model.spot, model.dividend_yield), (option.strike, model.rate)):
        lowest, _ = curve.extremes(rate, 0.0, option.maturity)
        amount, lowest, maturity, to_expiry, is_early, _ = xp.broadcast_arrays(
            amount, lowest, option.maturity, curve.integrated(rate, 0.0, option.maturity),
            option.is_american | option.is_bermudan, batch.contracts.elapsed,
        )  # fmt: skip
        bounds.append(amount * xp.exp(-xp.where(is_early, xp.minimum(lowest, 0) * maturity, to_expiry)))
    return xp.broadcast_to(xp.where(*xp.broadcast_arrays(option.is_call, *bounds)), batch.shape)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable_search(request: Request, layout: Layout, leaves: tuple, quote: Field) -> tuple[Any, Any]:
    return tuple(jnp.asarray(part, float) for part in _search(request, layout, leaves, quote))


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
