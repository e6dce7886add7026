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
from cevjax.pricing.evaluate import compile_ahead, evaluate
from cevjax.pricing.request import Request
from cevjax.pricing.results import Greeks, Solution
from cevjax.pricing.scalar import scalar_price
from cevjax.pricing.table import CODES, NUMBERS, Row, Slope, Table

_ROUNDING = 1e-12  # of max(spot, strike): the least error that we claim
_VEGA = Slope(Row.PRICE, "shifts.volatility")
_FIRST_ORDER = {
    "vega": _VEGA,
    "rho": Slope(Row.PRICE, "shifts.rate"),
    "dalpha": Slope(Row.PRICE, "shifts.alpha"),
}
_ALL_FIRST_ORDER = _FIRST_ORDER | {"dividend_rho": Slope(Row.PRICE, "shifts.dividend_yield")}
_SECOND_ORDER = {
    "vanna": Slope(Row.DELTA, _VEGA.by),
    "volga": Slope(_VEGA, _VEGA.by),
    "charm": Slope(Row.THETA, "model.spot"),  # which is also the change of delta with time
}


def price(option: Option, model: Model, method: MethodChoice = None, *, progress: bool = False) -> Array:
    """The price of each contract, in the shape that `option` and `model` broadcast to.

    A contract that cannot be priced is NaN, with a warning in an eager call; `solve` gives its status.

    Args:
        method: A method or its name. The default is `Auto()`.
        progress: Whether an eager call shows a progress bar on standard error.
    """
    request, batch = Request.of(method, (Row.PRICE,)), unchecked_batch(option, model)
    if not progress and (alone := scalar_price(request, batch)) is not None:
        return alone
    table = _checked_table(request, batch, progress)
    _warn_of_failures(table[Row.STATUS])
    return as_result(table[Row.PRICE])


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
    request, batch = Request.of(method, NUMBERS), unchecked_batch(option, model)
    slopes: dict[str, Slope] = {}
    for order in (_ALL_FIRST_ORDER, _SECOND_ORDER) if extended else (_FIRST_ORDER,):
        request, slopes = request.with_slopes(batch.layout, order.values()), slopes | order
    return Greeks(**_fields(request, batch, slopes, error, progress))


def exercise_boundary(option: Option, model: Model, times: Any, method: MethodChoice = None) -> Array:
    """The exercise boundary at `times`, in years from today, with shape (*batch, *times.shape).

    Time 0 gives `solve(...).boundary`, the maturity gives the limit at expiry, and later times give
    NaN. At the time of a dividend it is the boundary just before the spot drops. A model with regimes
    adds a last axis, with the boundary in each.
    """
    times = non_negative_field("times", times, "years from today")
    request = dataclasses.replace(Request.of(method, (Row.BOUNDARY,)), sharing=None)
    table = evaluate(request, at_times(batch_of(option, model), times))
    status = table[Row.STATUS]
    _warn_of_failures(status * (status != int(Status.INVALID_INPUT)).astype(status.dtype))
    return as_result(table[Row.BOUNDARY])


class PriceSlopes(NamedTuple):
    price: np.ndarray
    vega: np.ndarray
    rho: np.ndarray
    dalpha: np.ndarray
    dividend_rho: np.ndarray
    status: np.ndarray


def price_slopes(option: Option, model: Model, method: MethodChoice = None) -> PriceSlopes:
    """The price and its gradient in NumPy, for a search on the host."""
    table = evaluate(*_slopes_call(batch_of(option, model), method))
    slopes = {name: np.asarray(table[slope]) for name, slope in _ALL_FIRST_ORDER.items()}
    return PriceSlopes(np.asarray(table[Row.PRICE]), **slopes, status=np.asarray(table[Row.STATUS], int))


def compile_price_slopes(option: Option, model: Model, method: MethodChoice = None) -> None:
    """In the background, for contracts like these."""
    compile_ahead(*_slopes_call(unchecked_batch(option, model), method))


def _slopes_call(batch: Batch, method: MethodChoice) -> tuple[Request, Batch]:
    return Request.of(method, (Row.PRICE,)).with_slopes(batch.layout, _ALL_FIRST_ORDER.values()), batch


def as_result(values: Field) -> Array:
    return jax.device_put(np.asarray(values)) if isinstance(values, np.ndarray | np.generic) else values


def _checked_table(request: Request, batch: Batch, progress: bool) -> Table:
    """Routing screens every contract, so on the host the cause is looked for only if it found one."""
    table = evaluate(request, batch, progress)
    if not isinstance(table.values, np.ndarray) or (table[Row.STATUS] == int(Status.INVALID_INPUT)).any():
        batch.check()
    return table


def _fields(
    request: Request, batch: Batch, slopes: dict[str, Slope], error: bool, progress: bool
) -> dict[str, Any]:
    table = _checked_table(request, batch, progress)
    fields = {row.name.lower(): table[row] for row in NUMBERS}
    fields |= {row.name.lower(): table[row].astype(np.int32) for row in CODES}
    fields |= {name: table[slope] for name, slope in slopes.items()}
    if error:
        fields["error"] = _error(request, batch, table[Row.PRICE], progress)
    return {"error": None} | {name: as_result(values) for name, values in fields.items()}


def _error(request: Request, batch: Batch, price: Field, progress: bool) -> Field:
    if is_traced(batch.leaves):
        leaves, price = jax.lax.stop_gradient((batch.leaves, price))
        batch = batch._replace(leaves=leaves)
    finer = Request(tuple(method.refined() for method in request.methods), (Row.PRICE,))
    change, contracts = abs(evaluate(finer, batch, progress)[Row.PRICE] - price), batch.contracts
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
