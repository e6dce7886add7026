"""What to compute for a batch, and the plan: the stages that each contract tries in turn."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

from cevjax.methods.auto import Auto, candidates
from cevjax.methods.limit import Limit
from cevjax.methods.method import Accuracy, Method
from cevjax.methods.registry import MethodChoice, as_method
from cevjax.pricing.inputs import Layout
from cevjax.pricing.table import CODES, Slope, row_names
from cevjax.runtime.derivatives import Derivative


@dataclass(frozen=True)
class Request:
    """All that is static about an evaluation, besides the layout.

    Attributes:
        methods: Tried in order, after the degenerate cases.
        numbers: The rows of the table to return, ascending. The `CODES` follow them.
        sharing: The accuracy at which an eager call may share solves between contracts, or None.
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

    @property
    def stages(self) -> tuple[Method, ...]:
        """A contract takes the first that covers it and accepts its answer."""
        return _stages(self.methods, len(self.derivatives))

    @property
    def rows(self) -> list[int]:
        return [*self.numbers, *CODES]

    def height(self, layout: Layout) -> int:
        """Of the whole table."""
        return len(row_names(layout, self.derivatives))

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
def _stages(methods: tuple[Method, ...], order: int) -> tuple[Method, ...]:
    return Limit(), *(stage for method in methods for stage in method.stages(order))
