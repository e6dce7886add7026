"""The public pricing functions. All work under jit, vmap, grad, jacfwd and jacrev."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cevjax.core.fields import Field, array_module, first_position, is_traced, known, non_negative_field
from cevjax.core.status import Status
from cevjax.methods.registry import MethodChoice
from cevjax.models.model import Model
from cevjax.option import Option
from cevjax.pricing.batch import Batch, batch_of, unchecked_batch
from cevjax.pricing.boundary import at_times
from cevjax.pricing.evaluate import evaluate
from cevjax.pricing.results import Greeks, Solution
from cevjax.pricing.routing import Request
from cevjax.pricing.scalar import scalar_price
from cevjax.runtime.derivatives import CODES, NUMBERS, Row

_ROUNDING = 1e-12  # of max(spot, strike): the least error that we claim
_SHIFTS = {"vega": "volatility", "rho": "rate", "dalpha": "alpha", "dividend_rho": "dividend_yield"}
_STATUS = -len(CODES)  # its place among the rows that `evaluate` returns


def price(option: Option, model: Model, method: MethodChoice = None, *, progress: bool = False) -> Array:
    """The price of each contract, in the shape that `option` and `model` broadcast to.

    A contract that cannot be priced is NaN, with a warning in a plain call; `solve` gives its status.

    Args:
        method: A method or its name. The default is `Auto()`.
        progress: Whether a plain call shows a progress bar on standard error.
    """
    request, batch = Request.of(method, (Row.PRICE,)), unchecked_batch(option, model)
    if not progress and (alone := scalar_price(request, batch)) is not None:
        return alone
    rows = _checked_rows(request, batch, progress)
    _warn_of_failures(rows[_STATUS])
    return as_result(rows[0])


def solve(
    option: Option, model: Model, method: MethodChoice = None, *, error: bool = False, progress: bool = False
) -> Solution:
    """The price with delta, gamma, theta, the exercise boundary, a status and step counts.

    With `error`, each contract is solved again at a higher resolution to estimate the price's error.
    """
    return Solution(
        **_fields(Request.of(method, NUMBERS), unchecked_batch(option, model), {}, error, progress)
    )


def greeks(
    option: Option,
    model: Model,
    method: MethodChoice = None,
    *,
    extended: bool = False,
    error: bool = False,
    progress: bool = False,
) -> Greeks:
    """What `solve` gives, plus vega, rho and dalpha. `extended` adds vanna, volga, charm, dividend_rho."""
    batch = unchecked_batch(option, model)
    names = list(_SHIFTS)[: 4 if extended else 3]
    request = _with_shifts(Request.of(method, NUMBERS), batch, names)
    places = {name: len(NUMBERS) + i for i, name in enumerate(names)}
    if extended:
        first, vega = len(request.numbers), request.numbers[places["vega"]]
        by = batch.layout.index("shifts.volatility"), batch.layout.index("model.spot")
        request = request.with_derivative(batch, (Row.DELTA, Row.THETA, vega), by)
        places |= {"vanna": first, "volga": first + 2, "charm": first + 4}  # charm is also theta's delta
    return Greeks(**_fields(request, batch, places, error, progress))


def exercise_boundary(option: Option, model: Model, times: Any, method: MethodChoice = None) -> Array:
    """The exercise boundary at `times`, in years from today, with shape (*batch, *times.shape).

    Time 0 gives `solve(...).boundary`, the maturity gives the limit at expiry, and later times give
    NaN. At the time of a dividend it is the boundary just before the spot drops. A model with regimes
    adds a last axis, with the boundary in each.
    """
    times = non_negative_field("times", times, "years from today")
    request = dataclasses.replace(Request.of(method, (Row.BOUNDARY,)), sharing=None)
    rows = evaluate(request, at_times(batch_of(option, model), times))
    _warn_of_failures(rows[_STATUS] * (rows[_STATUS] != int(Status.INVALID_INPUT)).astype(rows.dtype))
    return as_result(rows[0])


class PriceSlopes(NamedTuple):
    price: np.ndarray
    vega: np.ndarray
    rho: np.ndarray
    dalpha: np.ndarray
    dividend_rho: np.ndarray
    status: np.ndarray


def price_slopes(option: Option, model: Model, method: MethodChoice = None) -> PriceSlopes:
    """The price and its gradient in NumPy, for a search on the host."""
    batch = batch_of(option, model)
    rows = np.asarray(evaluate(_with_shifts(Request.of(method, (Row.PRICE,)), batch, list(_SHIFTS)), batch))
    return PriceSlopes._make([*rows[:_STATUS], rows[_STATUS].astype(int)])


def as_result(values: Field) -> Array:
    return jax.device_put(np.asarray(values)) if isinstance(values, np.ndarray | np.generic) else values


def _checked_rows(request: Request, batch: Batch, progress: bool) -> Field:
    """Routing screens every contract, so on the host the cause is looked for only if it found one."""
    rows = evaluate(request, batch, progress)
    if not isinstance(rows, np.ndarray) or (rows[_STATUS] == Status.INVALID_INPUT).any():
        batch.check()
    return rows


def _with_shifts(request: Request, batch: Batch, names: list[str]) -> Request:
    by = tuple(batch.layout.index(f"shifts.{_SHIFTS[name]}") for name in names)
    return request.with_derivative(batch, (Row.PRICE,), by)


def _fields(
    request: Request, batch: Batch, places: dict[str, int], error: bool, progress: bool
) -> dict[str, Any]:
    rows = _checked_rows(request, batch, progress)
    fields = {row.name.lower(): rows[row] for row in NUMBERS} | {name: rows[i] for name, i in places.items()}
    fields |= {row.name.lower(): rows[_STATUS + i].astype(np.int32) for i, row in enumerate(CODES)}
    if error:
        fields["error"] = _error(request, batch, rows[Row.PRICE], progress)
    return {"error": None} | {name: as_result(values) for name, values in fields.items()}


def _error(request: Request, batch: Batch, price: Field, progress: bool) -> Field:
    if is_traced(batch.leaves):
        leaves, price = jax.lax.stop_gradient((batch.leaves, price))
        batch = batch._replace(leaves=leaves)
    finer = Request(tuple(method.refined() for method in request.methods), (Row.PRICE,))
    change, contracts = abs(evaluate(finer, batch, progress)[0] - price), batch.contracts
    size = array_module(*batch.leaves).maximum(
        *map(batch.full, (contracts.model.spot, contracts.option.strike))
    )
    return change + max(_ROUNDING, 8 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)) * size


def _warn_of_failures(status: Field) -> None:
    (seen,) = known(status)
    if (failed := seen != Status.OK).any():
        index, where = first_position(failed)
        cause = Status(int(seen[index])).message
        message = f"{failed.sum()} of {failed.size} results are NaN; the first{where}: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
