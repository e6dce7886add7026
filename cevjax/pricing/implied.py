"""The sigma that reproduces a price."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.fields import Field, as_floats, first_position
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.pricing.evaluate import evaluate
from cevjax.pricing.inputs import array_module, input_rows
from cevjax.pricing.isolation import combine
from cevjax.pricing.layout import In, Out, Request
from cevjax.pricing.verbs import MethodChoice, as_result, request_for
from cevjax.ranges import RANGES
from cevjax.status import Status

_MOST_ITERATIONS = 80
_AT_BOUND = 1e-12  # of max(spot, strike)
_SETTLED = 1e-9  # relative change in sigma
_PRICER_NOISE = 2e-5  # of max(spot, strike): the largest jump of the price where a grid changes
_SEARCHING = -1


class ImpliedSigma(eqx.Module):
    """`sigma` for each quote, which is NaN unless its `status` is `Status.OK`."""

    sigma: Array
    status: Array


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
    if isinstance(quote, np.ndarray) and not (is_valid := np.isfinite(quote) & (quote >= 0)).all():
        index, where = first_position(~is_valid)
        raise ValueError(f"price is {quote[index]:g}{where}; expected a finite number, 0 or more")
    rows = input_rows(option, model, price=quote)
    quote = array_module(quote).broadcast_to(quote, rows[0].shape)
    request = request_for(method, needs_boundary=False)
    search = _search if array_module(quote, *rows) is np else _differentiable_search
    sigma, status = search(request, rows, quote)
    return ImpliedSigma(as_result(sigma), as_result(status.astype(np.int32)))


def _at_sigma(request: Request, rows: list[Field], sigma: Any, derivatives: tuple = ()) -> Field:
    request = Request(request.methods, derivatives, needs_boundary=False)
    return evaluate(request, [*rows[: In.SIGMA], sigma, *rows[In.SIGMA + 1 :]])


def _search(request: Request, rows: list[Field], quote: Field) -> tuple[Any, Any]:
    """Newton's method on the log of the value over its lower bound, kept inside a bracket."""
    *rows, quote = (as_floats("price", row) for row in (*rows, quote))
    xp, top = array_module(quote, *rows), RANGES["sigma"].high
    size = xp.maximum(rows[In.SPOT], rows[In.STRIKE])
    zero = xp.zeros(quote.shape)
    at_zero = _at_sigma(request, rows, zero)[0]
    excess = quote - at_zero[Out.PRICE]
    status = xp.select(
        [
            (at_zero[Out.STATUS] != 0) | ~xp.isfinite(quote) | (quote < 0),
            excess < -_AT_BOUND * size,
            excess <= _AT_BOUND * size,
            quote > _upper_bound(rows),
        ],
        [
            int(s)
            for s in (
                Status.INVALID_INPUT,
                Status.BELOW_LOWER_BOUND,
                Status.AT_INTRINSIC,
                Status.ABOVE_UPPER_BOUND,
            )
        ],
        _SEARCHING,
    )

    def step(search: _Search) -> _Search:
        is_open = search.status == _SEARCHING
        # NaN input is refused without a solve, so finished quotes cost nothing.
        jet = _at_sigma(request, rows, xp.where(is_open, search.sigma, np.nan), ((In.SIGMA,),))
        value, vega = jet[0, Out.PRICE] - at_zero[Out.PRICE], jet[1, Out.PRICE]
        low = xp.where(value < excess, search.sigma, search.low)
        high = xp.where(value < excess, search.high, search.sigma)
        has_slope = (value > 0) & (vega > 1e-200) & (excess > 0)
        log_miss = xp.log(xp.where(has_slope, excess, 1.0) / xp.where(has_slope, value, 1.0))
        change = log_miss * value / xp.where(has_slope, vega * search.sigma, 1.0)
        newton = xp.minimum(search.sigma * xp.exp(xp.clip(change, -2, 1)), top)
        halfway = xp.where(high > top, xp.minimum(2 * search.sigma, top), (low + high) / 2)
        is_settled = has_slope & (abs(change) < _SETTLED)
        sigma = xp.where(is_settled | (has_slope & (newton > low) & (newton < high)), newton, halfway)
        is_pinned = high - low < _SETTLED * search.sigma
        status = xp.select(
            [
                jet[0, Out.STATUS] != 0,
                is_settled | (is_pinned & (abs(value - excess) < _PRICER_NOISE * size)),
                low >= top,
            ],
            [jet[0, Out.STATUS].astype(int), int(Status.OK), int(Status.ABOVE_UPPER_BOUND)],
            _SEARCHING,
        )
        return _Search(
            *(xp.where(is_open, *pair) for pair in zip((sigma, low, high, status), search, strict=True))
        )

    def is_unfinished(state: tuple[Any, _Search]) -> Any:
        return (state[0] < _MOST_ITERATIONS) & (state[1].status == _SEARCHING).any()

    state = 0, _Search(xp.clip(xp.nan_to_num(rows[In.SIGMA]), 0.05, 2.0), zero, zero + np.inf, status)
    if xp is np:
        while is_unfinished(state):
            state = state[0] + 1, step(state[1])
    else:
        state = lax.while_loop(is_unfinished, lambda state: (state[0] + 1, step(state[1])), state)
    status = xp.where(state[1].status == _SEARCHING, int(Status.NOT_CONVERGED), state[1].status)
    return xp.where(status == 0, state[1].sigma, np.nan), status.astype(float)


def _upper_bound(rows: list[Field]) -> Field:
    """The strike for a put and the spot for a call, paid at the best time allowed."""
    xp, is_call = array_module(*rows), rows[In.KIND] > 0.5
    discount = xp.exp(-xp.where(is_call, rows[In.DIVIDEND_YIELD], rows[In.RATE]) * rows[In.MATURITY])
    discount = xp.where(rows[In.EXERCISE] > 0.5, xp.maximum(discount, 1), discount)
    return xp.where(is_call, rows[In.SPOT], rows[In.STRIKE]) * discount


_differentiable_search = jax.custom_jvp(_search, nondiff_argnums=(0,))


@partial(_differentiable_search.defjvp, symbolic_zeros=True)
def _search_jvp(request: Request, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (rows, quote), (row_tangents, quote_tangent) = primals, tangents
    sigma, status = _differentiable_search(request, rows, quote)

    def is_active(tangent: Any) -> bool:
        return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)

    active = [i for i in range(In.STRIKE, len(rows)) if i != In.SIGMA and is_active(row_tangents[i])]
    _, vega, *slopes = jnp.asarray(_at_sigma(request, rows, sigma, ((In.SIGMA, *active),)))[:, Out.PRICE]
    quote_tangent = quote_tangent if is_active(quote_tangent) else jnp.zeros_like(sigma)
    tangent = combine(
        [1 / vega, *(-slope / vega for slope in slopes)], [quote_tangent, *(row_tangents[i] for i in active)]
    )
    return (sigma, status), (tangent, jnp.zeros_like(status))
