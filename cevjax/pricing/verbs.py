"""The public pricing functions. All work under jit, vmap, grad, jacfwd and jacrev."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from cevjax.fields import Field, as_floats, first_position
from cevjax.methods.auto import Auto, candidates
from cevjax.methods.base import Method
from cevjax.methods.cev.limit import Limit
from cevjax.methods.registry import method_named
from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.pricing.boundary import boundary_rows, sharpened_boundary
from cevjax.pricing.evaluate import evaluate
from cevjax.pricing.inputs import array_module, input_rows
from cevjax.pricing.layout import In, Out, Request
from cevjax.pricing.results import Greeks, Solution
from cevjax.status import Status

MethodChoice = Method | Auto | str | None

_ROUNDING = 1e-12  # of max(spot, strike): the least error that we claim


def request_for(method: MethodChoice, **settings: Any) -> Request:
    if method is None or isinstance(method, str):
        method = method_named(method or "auto")
    if isinstance(method, Auto):
        sharing = method.accuracy if method.share_solves else None
        return Request((Limit(), *candidates(method)), sharing=sharing, **settings)
    if isinstance(method, Method):
        return Request((Limit(), method), **settings)
    raise TypeError(
        f"method must be a name or an object such as cevjax.Auto() or cevjax.DCSL(), got {method!r}"
    )


def as_result(values: Field) -> Array:
    return jax.device_put(values) if isinstance(values, np.ndarray | np.generic) else values


def price(option: Option, model: CEV, method: MethodChoice = None, *, progress: bool = False) -> Array:
    """The price of each contract, in the shape that `option` and `model` broadcast to.

    A contract that cannot be priced is NaN, with a warning in a plain call; `solve` gives its status.

    Args:
        method: A method or its name. The default is `Auto()`.
        progress: Whether a plain call shows a progress bar on standard error.
    """
    jet = evaluate(request_for(method, needs_boundary=False), input_rows(option, model), progress)
    _warn_of_failures(jet[0, Out.STATUS])
    return as_result(jet[0, Out.PRICE])


def solve(
    option: Option, model: CEV, method: MethodChoice = None, *, error: bool = False, progress: bool = False
) -> Solution:
    """The price with delta, gamma, theta, the exercise boundary, a status and step counts.

    With `error`, each contract is solved again at a higher resolution to estimate the price's error.
    """
    request, rows = request_for(method), input_rows(option, model)
    return Solution(**_solution_fields(request, rows, evaluate(request, rows, progress), error, progress))


def solve_for_price(
    option: Option, model: CEV, method: MethodChoice, *, error: bool, progress: bool
) -> Solution:
    """`solve` at the cost of `price`. Only the price, its error, the status and the method hold."""
    request, rows = request_for(method, needs_boundary=False), input_rows(option, model)
    return Solution(**_solution_fields(request, rows, evaluate(request, rows, progress), error, progress))


def greeks(
    option: Option, model: CEV, method: MethodChoice = None, *, error: bool = False, progress: bool = False
) -> Greeks:
    """What `solve` gives, plus vega, rho and dalpha by differentiating the solver."""
    request = request_for(method, derivatives=((In.SIGMA, In.RATE, In.ALPHA),))
    rows = input_rows(option, model)
    jet = evaluate(request, rows, progress)
    vega, rho, dalpha = (as_result(jet[term, Out.PRICE]) for term in (1, 2, 3))
    return Greeks(**_solution_fields(request, rows, jet, error, progress), vega=vega, rho=rho, dalpha=dalpha)


def exercise_boundary(option: Option, model: CEV, times: Any, method: MethodChoice = None) -> Array:
    """The exercise boundary at `times`, in years from today, with shape (*batch, *times.shape).

    Time 0 gives `solve(...).boundary`, the maturity gives the limit at expiry, and later times give
    NaN. At the time of a dividend it is the boundary just before the spot drops.
    """
    times = as_floats("times", times)
    if isinstance(times, np.ndarray) and not (is_valid := np.isfinite(times) & (times >= 0)).all():
        index, where = first_position(~is_valid)
        raise ValueError(f"times is {times[index]:g}{where}; expected years from today, 0 or more")
    rows = boundary_rows(input_rows(option, model), times)
    jet = evaluate(dataclasses.replace(request_for(method), sharing=None), rows)
    _warn_of_failures(jet[0, Out.STATUS] * (rows[In.MATURITY] >= 0))
    return as_result(jet[0, Out.BOUNDARY])


def _solution_fields(
    request: Request, rows: list[Field], jet: Field, error: bool, progress: bool
) -> dict[str, Any]:
    fields: dict[str, Any] = {
        row.name.lower(): as_result(jet[0, row] if row < Out.STATUS else jet[0, row].astype(np.int32))
        for row in Out
    }
    if isinstance(jet, np.ndarray) and request.needs_boundary:
        fields["boundary"] = as_result(sharpened_boundary(request, rows, jet))
    if not error:
        return fields | {"error": None}
    finer = Request(tuple(method.refined() for method in request.methods))
    if array_module(*rows) is not np:
        rows, jet = jax.lax.stop_gradient((rows, jet))
    change = abs(evaluate(finer, rows, progress)[0, Out.PRICE] - jet[0, Out.PRICE])
    size = array_module(*rows).maximum(rows[In.SPOT], rows[In.STRIKE])
    return fields | {"error": as_result(change + _ROUNDING * size)}


def _warn_of_failures(status: Field) -> None:
    if isinstance(status, np.ndarray | np.generic) and (failed := np.asarray(status != Status.OK)).any():
        index, where = first_position(failed)
        cause = Status(int(status[index])).message
        message = f"{failed.sum()} of {failed.size} results are NaN; the first{where}: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
