"""What to compute for a batch, and the plan: the stages that each contract tries in turn."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np

from cevjax.core.fields import nan_if_unknown
from cevjax.methods.auto import Auto, candidates
from cevjax.methods.limit import Limit
from cevjax.methods.method import Accuracy, Method
from cevjax.methods.registry import MethodChoice, as_method
from cevjax.pricing.batch import Batch
from cevjax.pricing.inputs import Inputs, Layout
from cevjax.pricing.table import CODES, Row, Slope, row_names
from cevjax.runtime.derivatives import Derivative


@dataclass(frozen=True)
class Request:
    """All that is static about an evaluation, besides the layout.

    Attributes:
        methods: Tried in order, after the degenerate cases.
        numbers: The rows of the table to return, ascending. The `CODES` follow them.
        sharing: The accuracy at which an eager call may share solves between contracts, or None.
        unreachable: The kinds of stage that no contract of the batch can reach.
    """

    methods: tuple[Method, ...]
    numbers: tuple[int, ...]
    derivatives: tuple[Derivative, ...] = ()
    sharing: Accuracy | None = None
    unreachable: frozenset[type] = frozenset()

    @staticmethod
    def of(choice: MethodChoice, numbers: tuple[int, ...]) -> "Request":
        return _default(numbers) if choice is None else _chosen(as_method(choice), numbers)

    def __hash__(self) -> int:
        return hash((self.numbers, self.derivatives, self.sharing, *map(type, self.methods)))

    @property
    def stages(self) -> tuple[Method, ...]:
        """A contract takes the first that covers it and accepts its answer."""
        return _stages(self.methods, len(self.derivatives), self.unreachable, Row.BOUNDARY in self.numbers)

    @property
    def rows(self) -> list[int]:
        return [*self.numbers, *CODES]

    def height(self, layout: Layout) -> int:
        """Of the whole table."""
        return len(row_names(layout, self.derivatives))

    @np.errstate(all="ignore")
    def within_reach(self, batch: Batch) -> Self:
        """Less the stages that the batch's constants rule out, so that `jit` does not compile them."""
        contracts = Inputs.of(batch.layout, list(map(nan_if_unknown, batch.leaves)), batch.shape).contracts
        kinds = set(map(type, self.stages))
        kinds -= {type(stage) for stage in self.stages if not np.all(stage.rules_out(contracts))}
        return dataclasses.replace(self, unreachable=self.unreachable | kinds)

    def with_derivative(self, layout: Layout, derivative: Derivative) -> Self:
        """With one more order of derivative, whose rows are returned too."""
        longer = dataclasses.replace(self, derivatives=(*self.derivatives, derivative))
        added = range(self.height(layout), longer.height(layout))
        return dataclasses.replace(longer, numbers=(*self.numbers, *added))

    def with_slopes(self, layout: Layout, slopes: Collection[Slope]) -> Self:
        """With the one derivative that gives all of these."""
        names = row_names(layout, self.derivatives)
        of = sorted({names.index(slope.of) for slope in slopes})
        by = dict.fromkeys(layout.index(slope.by) for slope in slopes)
        return self.with_derivative(layout, Derivative(tuple(of), tuple(by)))


def _chosen(method: Method | Auto, numbers: tuple[int, ...]) -> Request:
    if isinstance(method, Auto):
        sharing = method.accuracy if method.share_solves else None
        return Request(candidates(method.accuracy), numbers, sharing=sharing)
    return Request((method,), numbers)


_default = cache(partial(_chosen, Auto()))


@cache
def _stages(
    methods: tuple[Method, ...], order: int, unreachable: frozenset[type], has_boundary: bool
) -> tuple[Method, ...]:
    stages = Limit(has_boundary), *(stage for method in methods for stage in method.stages(order))
    return tuple(stage for stage in stages if type(stage) not in unreachable)
