"""The plan in an eager call on a CPU: NumPy routes, and only the stages that a contract reaches compile."""

from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np

from cevjax.methods.method import Method
from cevjax.pricing.inputs import Inputs
from cevjax.pricing.request import Request
from cevjax.pricing.sharing import solve_sharing
from cevjax.pricing.stage import Job, prepare, solve_first
from cevjax.pricing.table import Row, is_pending, unsolved
from cevjax.pricing.validity import is_valid
from cevjax.runtime.derivatives import Derivative, Picks
from cevjax.runtime.kernel import Kernel
from cevjax.runtime.threads import cores, run_tasks

_CHUNKS_PER_BLOCK = 16  # every block of a stage has one shape, so a new batch size compiles nothing


def route_on_host(request: Request, inputs: Inputs) -> np.ndarray:
    """The table of NumPy inputs."""
    plan, valid = _Plan(request.stages, inputs), np.asarray(is_valid(inputs))
    table = np.asarray(unsolved(request.height(inputs.layout), valid))

    def solve(stages: Iterable[int], places: np.ndarray) -> np.ndarray:
        """Runs those stages on those columns, and gives the ones that are still pending."""
        for i in stages:
            if len(places) and len(due := places[plan.covers(i, places)]):
                _solve_due(plan.stages[i], request.derivatives, inputs, due, table)
                places = places[is_pending(table[Row.STATUS, places])]
        return places

    places = np.flatnonzero(valid)
    for stage in plan.first_to_cover(places)[1:]:  # these compile while the first does
        kernel, arguments = _block_call(*prepare(stage, request.derivatives, inputs, True), places[:0])
        kernel.prepare(*arguments)
    pending = solve(range(plan.first_costly), places)
    solve_costly = partial(solve, range(plan.first_costly, len(plan.stages)))
    if request.sharing and len(pending) > 1:
        solve_sharing(solve_costly, inputs, table, pending, request.numbers, request.sharing)
    else:
        solve_costly(pending)
    return table


class _Plan:
    """The stages, each of which is asked about a contract at most once."""

    def __init__(self, stages: tuple[Method, ...], inputs: Inputs) -> None:
        self.stages, self._inputs = stages, inputs
        self._tests, self.first_costly = _looked_up(stages)
        self._is_asked, self._is_covered = np.zeros((2, len(stages), inputs.count), bool)
        self._last = np.arange(inputs.count), inputs  # one stage after another is asked about the same

    @np.errstate(all="ignore")  # a test may overflow on a contract that it refuses
    def covers(self, stage: int, places: np.ndarray) -> np.ndarray:
        if len(new := places[~self._is_asked[stage, places]]):
            if not np.array_equal(new, self._last[0]):
                self._last = new, self._inputs.taken(new)
            is_covered = self._tests[stage](self._last[1].contracts)
            self._is_asked[stage, new] = True
            self._is_covered[stage, new] = False if is_covered is None else is_covered
        return self._is_covered[stage, places]

    def first_to_cover(self, places: np.ndarray) -> list[Method]:
        """The stages that some of these contracts are sure to reach."""
        reached = []
        for i, stage in enumerate(self.stages):
            if len(places) and (is_covered := self.covers(i, places)).any():
                reached.append(stage)
                places = places[~is_covered]
        return reached


@cache
def _looked_up(stages: tuple[Method, ...]) -> tuple[list[Callable], int]:
    """Each stage's `covers`, which Equinox takes 0.1 ms to bind, and the place of the first costly stage."""
    costly = (i for i, stage in enumerate(stages) if not stage.tuning.is_cheap)
    return [stage.covers for stage in stages], next(costly, len(stages))


def _solve_due(
    method: Method, derivatives: tuple[Derivative, ...], inputs: Inputs, due: np.ndarray, table: np.ndarray
) -> None:
    """Write the method's answers into the columns of `table` that `due` lists, on every core."""
    lanes = method.tuning.lanes
    if len(due) > lanes and (effort := method.effort(inputs.taken(due).contracts)) is not None:
        due = due[np.argsort(-effort, kind="stable")]
    job, picks, inputs = prepare(method, derivatives, inputs, True)

    def solve_block(places: np.ndarray) -> None:
        kernel, arguments = _block_call(job, picks, inputs, places)
        table[:, places] = np.asarray(kernel(*arguments))[: len(table), : len(places)]

    # Part-filled blocks keep every core busy on a small batch.
    step = lanes * min(_CHUNKS_PER_BLOCK, max(1, len(due) // (3 * cores() * lanes)))
    run_tasks([partial(solve_block, due[i : i + step]) for i in range(0, len(due), step)])


def _block_call(job: Job, picks: Picks, inputs: Inputs, places: np.ndarray) -> tuple[Kernel, tuple]:
    """The kernel that solves those columns, and its arguments."""
    lanes = job.method.tuning.lanes
    block = np.zeros((len(inputs.columns), lanes * _CHUNKS_PER_BLOCK))
    block[:, : len(places)] = inputs.columns[:, places]
    arguments = picks, inputs.with_columns(block), np.array(len(places), np.int32)
    return Kernel(solve_first, job, lanes), arguments
