"""The plan in an eager call on a CPU: NumPy routes, and only the stages that a contract reaches compile."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from cevjax.methods.method import Method
from cevjax.pricing.inputs import Inputs, Layout
from cevjax.pricing.ladders import solve_ladders
from cevjax.pricing.request import Request
from cevjax.pricing.sharing import solve_sharing
from cevjax.pricing.stage import Job, prepare, solve_first
from cevjax.pricing.stepwise import chunk_solves, is_stepwise
from cevjax.pricing.table import Row, is_pending, row_names, unsolved, with_failures_marked
from cevjax.pricing.validity import is_valid
from cevjax.runtime.derivatives import Picks
from cevjax.runtime.kernel import Kernel
from cevjax.runtime.threads import cores, run_tasks

_CHUNKS_PER_BLOCK = 16  # every block of a stage has one shape, so a new batch size compiles nothing
_FIRST_CHUNKS = 6
_MOST_LADDER_DIRECTIONS = 8


def route_on_host(request: Request, inputs: Inputs) -> np.ndarray:
    """The table of NumPy inputs."""
    plan, valid = _Plan(request.stages, inputs), np.asarray(is_valid(inputs))
    table = np.asarray(unsolved(request.height(inputs.layout), valid))

    def solve(stages: Iterable[int], places: np.ndarray) -> np.ndarray:
        """Runs those stages on those columns, and gives the ones that are still pending."""
        for i in stages:
            if len(places) and len(due := places[plan.covers(i, places)]):
                table[:, due] = _solved(request, plan.stages[i], inputs, due)
                places = places[is_pending(table[Row.STATUS, places])]
        return places

    places = np.flatnonzero(valid)
    _start_compiling(request, plan.first_to_cover(places)[1:], inputs)  # while the first does
    pending = solve(range(plan.first_costly), places)
    solve_costly = partial(solve, range(plan.first_costly, len(plan.stages)))
    if request.sharing and len(pending) > 1 and (ladders := _for_ladders(request, inputs.layout)):
        names, solve_shared = (
            row_names(inputs.layout, request.derivatives),
            partial(_solved, request, ladders[0], inputs),
        )
        pending = solve_ladders(solve_shared, ladders[1], inputs, table, pending, names)
    if request.sharing and len(pending) > 1:
        solve_sharing(solve_costly, inputs, table, pending, request.numbers, request.sharing)
    else:
        solve_costly(pending)
    return table


def compile_on_host(request: Request, inputs: Inputs) -> None:
    """Starts on the kernels that `route_on_host` is sure to need, and does not wait."""
    places = np.flatnonzero(is_valid(inputs))
    _start_compiling(request, _Plan(request.stages, inputs).first_to_cover(places), inputs)


def _start_compiling(request: Request, stages: list[Method], inputs: Inputs) -> None:
    for stage in stages:
        if not is_stepwise((call := prepare(stage, request.derivatives, inputs, True))[0]):
            kernel, arguments = _block_call(*call, np.arange(0))
            kernel.prepare(*arguments)


def _for_ladders(request: Request, layout: Layout) -> tuple[Method, int] | None:
    """A ladder takes its derivatives one direction at a time, which pays only for a few first-order ones."""
    directions = sum(layout.slots[leaf].size for _, by in request.derivatives for leaf in by)
    is_cheap = len(request.derivatives) <= 1 and directions <= _MOST_LADDER_DIRECTIONS
    return request.methods[-1].for_ladders() if is_cheap else None


class _Plan:
    """The stages, each of which is asked about a contract at most once."""

    def __init__(self, stages: tuple[Method, ...], inputs: Inputs) -> None:
        self.stages, self._inputs = stages, inputs
        self.first_costly = next((i for i, x in enumerate(stages) if not x.tuning.is_cheap), len(stages))
        self._is_asked, self._is_covered = np.zeros((2, len(stages), inputs.count), bool)
        self._last = np.arange(inputs.count), inputs  # one stage after another is asked about the same

    @np.errstate(all="ignore")  # a test may overflow on a contract that it refuses
    def covers(self, stage: int, places: np.ndarray) -> np.ndarray:
        if len(new := places[~self._is_asked[stage, places]]):
            if not np.array_equal(new, self._last[0]):
                self._last = new, self._inputs.taken(new)
            is_covered = self.stages[stage].covers(self._last[1].contracts)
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


def _solved(request: Request, method: Method, inputs: Inputs, due: np.ndarray) -> np.ndarray:
    """The method's table of the columns that `due` lists, solved on every core."""
    lanes, order = method.tuning.lanes, np.arange(len(due))
    if len(due) > lanes and (effort := method.effort(inputs.taken(due).contracts)) is not None:
        order = np.argsort(-effort, kind="stable")
    table = np.empty((request.height(inputs.layout), len(due)))
    job, picks, inputs = prepare(method, request.derivatives, inputs, True)

    def fill(chosen: np.ndarray, solve: Callable[[], np.ndarray]) -> None:
        table[:, chosen] = solve()[: len(table), : len(chosen)]

    def solve_block(places: np.ndarray) -> np.ndarray:
        kernel, arguments = _block_call(job, picks, inputs, places)
        return np.asarray(kernel(*arguments))

    def whole_blocks(chosen: np.ndarray) -> Iterator[Callable[[], None]]:
        # Part-filled blocks keep every core busy on a small batch.
        size = lanes * min(_CHUNKS_PER_BLOCK, max(1, len(chosen) // (2 * cores() * lanes)))
        for part in np.split(chosen, range(size, len(chosen), size)):
            yield partial(fill, part, partial(solve_block, due[part]))

    def step_by_step() -> Iterator[Callable[[], None]]:
        # This thread poses a block while the others solve the last, so the first is small.
        starts = lanes * np.arange(_FIRST_CHUNKS, len(due) / lanes - 1, _CHUNKS_PER_BLOCK, dtype=int)
        for chosen in np.split(order, starts):
            # Spare lanes repeat the last contract, which cannot slow the chunk.
            whole = np.pad(due[chosen], (0, -len(chosen) % lanes), mode="edge")
            if (solves := chunk_solves(job, picks, inputs.taken(whole))) is None:
                yield from whole_blocks(chosen)
            for i, solve in enumerate(solves or ()):
                yield partial(fill, chosen[i * lanes : (i + 1) * lanes], solve)

    if not is_stepwise(job):
        run_tasks(whole_blocks(order))
        return table
    run_tasks(step_by_step())
    if request.numbers == (Row.PRICE,):  # a gamma that has not settled is no reason for a finer grid
        table[Row.GAMMA] = 0
    return with_failures_marked(table)


def _block_call(job: Job, picks: Picks, inputs: Inputs, places: np.ndarray) -> tuple[Kernel, tuple]:
    """The kernel that solves those columns, and its arguments."""
    lanes = job.method.tuning.lanes
    block = np.zeros((len(inputs.columns), lanes * _CHUNKS_PER_BLOCK))
    block[:, : len(places)] = inputs.columns[:, places]
    arguments = picks, inputs.with_columns(block), np.array(len(places), np.int32)
    return Kernel(solve_first, job, lanes), arguments
