"""The routing plan: each contract takes the first stage that covers it and vouches for its answer.

A plain call and `jit` run the same plan. They differ only in how a stage is solved.
"""

import dataclasses
from dataclasses import dataclass
from functools import cache, partial
from itertools import takewhile
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.core.fields import Field, array_module, require_float64
from cevjax.core.status import Status
from cevjax.methods.auto import Auto, candidates
from cevjax.methods.limit import Limit
from cevjax.methods.method import Accuracy, Method
from cevjax.methods.registry import MethodChoice, as_method
from cevjax.pricing.sharing import solve_sharing
from cevjax.pricing.validity import is_valid
from cevjax.runtime import devices, threads
from cevjax.runtime.derivatives import CODES, Derivative, Row, height
from cevjax.runtime.inputs import Inputs, Layout


@dataclass(frozen=True)
class Request:
    """What to compute for a batch.

    Attributes:
        methods: Tried in order, after the limits.
        numbers: The rows of the table to return, ascending. The `CODES` follow them.
        sharing: The accuracy at which a plain call may share solves between strikes, or None.
    """

    methods: tuple[Method, ...]
    numbers: tuple[int, ...]
    derivatives: tuple[Derivative, ...] = ()
    sharing: Accuracy | None = None

    @staticmethod
    def of(choice: MethodChoice, numbers: tuple[int, ...]) -> "Request":
        return _default(numbers) if choice is None else _chosen(as_method(choice), numbers)

    def __hash__(self) -> int:
        return hash((self.numbers, self.derivatives, self.sharing, *map(type, self.methods)))

    def with_derivative(self, inputs: Any, of: tuple[int, ...], by: tuple[int, ...]) -> Self:
        """With one more derivative, whose rows are returned too. `inputs` has the layout."""
        derivatives = (*self.derivatives, Derivative(of, by))
        added = range(height(inputs.layout, self.derivatives), height(inputs.layout, derivatives))
        return dataclasses.replace(self, numbers=(*self.numbers, *added), derivatives=derivatives)

    @property
    def stages(self) -> tuple[Method, ...]:
        return _stages(self.methods, len(self.derivatives))

    @property
    def rows(self) -> np.ndarray:
        return np.array([*self.numbers, *CODES])


def _chosen(method: Method | Auto, numbers: tuple[int, ...]) -> Request:
    if isinstance(method, Auto):
        return Request(
            candidates(method.accuracy), numbers, sharing=method.accuracy if method.share_solves else None
        )
    return Request((method,), numbers)


_default = cache(partial(_chosen, Auto()))


@cache
def _stages(methods: tuple[Method, ...], order: int) -> tuple[Method, ...]:
    return Limit(), *(stage for method in methods for stage in method.stages(order))


def survey(stages: tuple[Method, ...], inputs: Inputs) -> Array:
    """A row for which contracts are valid, then one for which each stage covers."""
    valid, covered = is_valid(inputs), (stage.covers(inputs.contracts) for stage in stages)
    return jnp.stack([valid, *(valid & False if mask is None else mask for mask in covered)])


def unsolved(request: Request, layout: Layout, valid: Field) -> Field:
    """The table before any stage."""
    xp, rows = array_module(valid), np.arange(height(layout, request.derivatives))[:, None]
    status = xp.where(valid[None], float(Status.OUTSIDE_DOMAIN), float(Status.INVALID_INPUT))
    blank = xp.asarray(np.where((rows >= CODES[0]) & (rows <= CODES[-1]), 0.0, np.nan), float)
    return xp.where(rows == Row.STATUS, status, blank)


def is_pending(table: Field) -> Field:
    status = table[Row.STATUS]
    return (status == int(Status.OUTSIDE_DOMAIN)) | (status == int(Status.NOT_CONVERGED))


def route_on_host(request: Request, inputs: Inputs) -> np.ndarray:
    """The table of NumPy inputs. Only the stages that some contract reaches are compiled."""
    plan = request.stages
    valid, *covered = threads.map_columns(survey, plan, inputs)
    table = np.asarray(unsolved(request, inputs.layout, valid))

    def solve(stages: range, places: np.ndarray) -> np.ndarray:
        """Runs those stages on those columns, and gives the ones that are still pending."""
        for i in stages:
            if len(places) and len(due := places[covered[i][places]]):
                threads.solve_due(plan[i], request.derivatives, inputs, due, table)
                places = places[is_pending(table)[places]]
        return places

    if len(needed := _certainly_needed(plan, valid, covered)) > 1:
        threads.compile_together(needed[::-1], request.derivatives, inputs)  # the later ones take longer
    cheap = _cheap_count(plan)
    pending, solve_rest = solve(range(cheap), valid.nonzero()[0]), partial(solve, range(cheap, len(plan)))
    if request.sharing and len(pending) > 1:
        solve_sharing(solve_rest, inputs, table, pending, request.numbers, request.sharing)
    else:
        solve_rest(pending)
    return table


def _certainly_needed(plan: tuple[Method, ...], valid: np.ndarray, covered: list[np.ndarray]) -> list[Method]:
    """The stages that are the first to cover some contract."""
    needed, is_left = [], valid
    for stage, is_covered in zip(plan, covered, strict=True):
        if (is_left & is_covered).any():
            needed.append(stage)
            is_left = is_left & ~is_covered
    return needed


@cache
def _cheap_count(stages: tuple[Method, ...]) -> int:
    return len(list(takewhile(lambda stage: stage.tuning.is_cheap, stages)))


def route_in_program(request: Request, on_cpu: bool, inputs: Inputs) -> Array:
    """The table of traced inputs. Every stage is compiled, and loops only over its own contracts."""
    table = _unsolved_in_program(request, inputs)
    for stage in request.stages:
        table = _advance(request, stage, on_cpu, inputs, table)
    return table


def route_on_accelerators(request: Request, mesh: Any, inputs: Inputs) -> Array:
    """The table of known inputs, a program a stage. The host waits only to skip the costly stages."""
    count = inputs.count
    # Few sizes, so that a new batch seldom compiles.
    padding = (0, 0), (0, max(64, 1 << (count - 1).bit_length()) - count)
    inputs = inputs.with_columns(jnp.pad(inputs.columns, padding, constant_values=jnp.nan))
    table = _unsolved_in_program(request, inputs)
    for stage in request.stages:
        if not stage.tuning.is_cheap and not is_pending(table).any():
            break
        table = _advance_on_accelerators(request, stage, mesh, inputs, table)
    return table[:, :count]


@partial(jax.jit, static_argnums=0)
def _unsolved_in_program(request: Request, inputs: Inputs) -> Array:
    return jnp.asarray(unsolved(request, inputs.layout, is_valid(inputs)))


def _advance(request: Request, stage: Method, on_cpu: bool, inputs: Inputs, table: Array) -> Array:
    if (is_covered := stage.covers(inputs.contracts)) is None:
        return table
    is_due = jnp.logical_and(is_pending(table), is_covered)
    if stage.tuning.needs_float64 and table.dtype != np.float64:
        if len(request.methods) == 1:
            require_float64(f"Under jit or on an accelerator, {type(stage).__name__}")
        return table.at[Row.STATUS].set(jnp.where(is_due, float(Status.NEEDS_FLOAT64), table[Row.STATUS]))
    return devices.solve_due(on_cpu, stage, request.derivatives, inputs, is_due, table)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _advance_on_accelerators(
    request: Request, stage: Method, mesh: Any, inputs: Inputs, table: Array
) -> Array:
    return devices.split_over(mesh, partial(_advance, request, stage, False), inputs, table)
