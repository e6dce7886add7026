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
from cevjax.pricing.implied_dip import Dip
from cevjax.pricing.implied_guess import cash_dividends, estimator
from cevjax.pricing.inputs import Layout
from cevjax.pricing.request import Request
from cevjax.pricing.results import ImpliedSigma
from cevjax.pricing.table import Row
from cevjax.pricing.verbs import as_result
from cevjax.runtime import placement
from cevjax.runtime.isolation import times

_MOST_ITERATIONS = 80
_AT_BOUND = 1e-12  # of max(spot, strike)
_NOISE = 2e-6  # the same, by which the grid's price with dividends can miss its bound
_SETTLED = 2e-7  # the relative error in sigma that the last step is expected to leave
_FIRST_GROWTH = 1.3  # of sigma, if the first trial leaves no time value
_PINNED = 1e-9  # the relative width of a bracket
_SEARCHING, _DIPPING = -1, -2
_SIGMA = "model.sigma"


class _Search(NamedTuple):
    sigma: Any
    low: Any
    high: Any  # infinite until some sigma has overshot
    earlier: Any  # the last sigma tried
    residual: Any  # at that sigma
    steps: Any  # the last two, in log sigma
    status: Any
    dip: Dip


def implied_sigma(option: Option, model: CEV, price: Any, method: MethodChoice = None) -> ImpliedSigma:
    """The sigma at which each contract is worth `price`, all else as in `model`.

    With alpha = 0 this is the Black-Scholes implied volatility, American or European. `model.sigma`
    plays no part. Of two solutions, as cash dividends can give a put, it is the lower.
    The result is differentiable, by the implicit function theorem.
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
    """The secant method on the log of the price's estimated sigma, kept inside a bracket."""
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
    dip, estimate = Dip.of(batch), estimator(batch, floor)
    payoff = xp.where(batch.full(option.is_call), 1, -1) * (
        batch.full(model.spot) - batch.full(option.strike)
    )
    is_possible = ~batch.full(option.is_american) | (quote >= payoff - margin)
    noise = xp.where(is_possible & (cash_dividends(batch) > 0), xp.maximum(_NOISE * size, margin), margin)
    verdicts = {
        Status.INVALID_INPUT: (floor_status == int(Status.INVALID_INPUT)) | ~xp.isfinite(quote) | (quote < 0),
        Status.NOT_CONVERGED: floor_status != 0,
        _DIPPING: is_possible & (excess < -noise) & (excess > -dip.cash),
        Status.BELOW_LOWER_BOUND: excess < -noise,
        Status.AT_INTRINSIC: excess <= margin,
        Status.ABOVE_UPPER_BOUND: quote > _upper_bound(batch),
    }
    status = xp.select(list(verdicts.values()), [float(code) for code in verdicts], float(_SEARCHING))
    # On the way into a dip, it is the fall in the price that rises with sigma.
    sign, target = xp.sign(excess), estimate(abs(excess))

    def secant_step(search: _Search, value: Field, solved: Field) -> _Search:
        is_short = sign * value < abs(excess)
        low, high = (
            xp.where(is_short, search.sigma, search.low),
            xp.where(is_short, search.high, search.sigma),
        )
        # Not finite where the trial leaves no time value.
        residual = xp.log(xp.where(sign * value > 0, estimate(sign * value), np.nan) / target)
        secant = (residual - search.residual) / xp.log(search.sigma / search.earlier)
        has_slope = xp.isfinite(secant) & (secant > 0)
        change = xp.clip(-residual / xp.where(has_slope, secant, 1.0), -2, 1)
        better = xp.minimum(search.sigma * xp.exp(change), top)
        is_gaining = ~(abs(residual) > abs(search.residual)) & (better > low) & (better < high)
        growth = xp.where(xp.isnan(search.earlier), _FIRST_GROWTH, 2.0)
        halfway = xp.where(high > top, xp.minimum(growth * search.sigma, top), (low + high) / 2)
        # A secant step leaves an error in proportion to the last two, and the one before tells the factor.
        last, before = search.steps
        left = abs(change) * xp.maximum(abs(change) / before, last / 10)
        # Deep in the money, a price can tell sigma no better than the grid knows that price.
        is_exact = abs(value - excess) < xp.where(floor > 0, (noise - margin) / 20, 0) + 1e-12 * abs(excess)
        is_settled = is_exact | (has_slope & ((abs(change) < _SETTLED) | (is_gaining & (left < _SETTLED))))
        is_pinned = high - low < max(_PINNED, rounding) * search.sigma
        is_pinned &= abs(value - excess) < PRICE_JUMP * size
        status = xp.select(
            [solved != 0, is_settled | is_pinned, low >= top],
            [solved, zero + int(Status.OK), zero + int(Status.ABOVE_UPPER_BOUND)],
            float(_SEARCHING),
        )
        sigma = xp.where(
            is_gaining | (is_settled & ~is_exact), better, xp.where(is_exact, search.sigma, halfway)
        )
        steps = xp.where(is_gaining, abs(change), np.nan), last
        return _Search(sigma, low, high, search.sigma, residual, steps, status, search.dip)

    def dip_step(search: _Search, value: Field, solved: Field) -> _Search:
        (dip, is_over), tried = search.dip.after(value, noise), search.dip.sigma
        status = xp.select(
            [solved != 0, value <= excess, is_over & (dip.lowest < excess + noise), is_over],
            [solved, zero + _SEARCHING, zero + int(Status.OK), zero + int(Status.BELOW_LOWER_BOUND)],
            float(_DIPPING),
        )
        return search._replace(
            sigma=xp.where(is_over, dip.best, 0.85 * tried), high=tried, status=status, dip=dip
        )

    def step(search: _Search) -> _Search:
        is_open, is_dipping = search.status == _SEARCHING, search.status == _DIPPING
        # NaN input is refused without a solve, so finished quotes cost nothing.
        sigma = xp.where(is_open, search.sigma, xp.where(is_dipping, search.dip.sigma, np.nan))
        table = evaluate(request, batch.replacing({_SIGMA: sigma}))
        found = xp.asarray(table[Row.PRICE]) - floor, xp.asarray(table[Row.STATUS])
        if model.dividends.times.size:
            search = jax.tree.map(partial(xp.where, is_dipping), dip_step(search, *found), search)
        return jax.tree.map(partial(xp.where, is_open), secant_step(search, *found), search)

    def is_unfinished(state: tuple[Any, _Search]) -> Any:
        return (state[0] < _MOST_ITERATIONS) & (state[1].status < 0).any()

    guess, unknown = xp.clip(xp.where(target > 0, target, 0.3), 0.01, 3.0), zero + np.nan
    # The guess counts as a step of 1, so that the second trial can already settle a quote.
    start = _Search(guess, zero, zero + np.inf, unknown, unknown, (zero + 1, unknown), status, dip)
    state = 0, _with_moving_boundary(request, batch, quote, start)
    if is_plain and not is_traced(state):  # on an accelerator, `jit` traces the work on constants too
        while is_unfinished(state):
            state = state[0] + 1, step(state[1])
    else:
        state = lax.while_loop(is_unfinished, lambda state: (state[0] + 1, step(state[1])), state)
    status = xp.where(state[1].status < 0, float(Status.NOT_CONVERGED), state[1].status)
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
