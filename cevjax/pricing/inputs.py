"""A batch as kernels take it: a matrix with one column per contract, and what all the contracts share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cevjax.core.fields import Field, Traits, array_module
from cevjax.methods.contract import Contract


class Slot(NamedTuple):
    """One leaf of a `Contract`."""

    name: str  # such as "model.dividends.times"
    shape: tuple[int, ...]  # for one contract
    is_shared: bool  # a function's parameter, with one value for the whole batch
    traits: Traits = Traits()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Layout:
    """All that is static about a batch, apart from its size."""

    structure: Any
    slots: tuple[Slot, ...]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.structure, self.slots))

    @property
    def has_events(self) -> bool:
        return any(slot.traits.is_event and slot.size for slot in self.slots)

    @cached_property
    def without_events(self) -> tuple["Layout", np.ndarray]:
        """The layout of the same contracts given no schedule, and the rows of the matrix that it keeps."""
        pairs = zip(self.slots, self.rows, strict=True)
        kept = np.array([row for slot, rows in pairs for row in rows if not slot.traits.is_event], np.int32)
        if not self.has_events:
            return self, kept
        numbered: Any = self.contracts(cast(Any, range(len(self.slots))))
        bare = eqx.tree_at(
            lambda x: (x.option.exercise_times, x.model.dividends.fractions),
            numbered,
            (None, None),
            is_leaf=lambda x: x is None,
        )
        places, structure = jax.tree.flatten(bare)
        slots = (self.slots[i] for i in places)
        return Layout(
            structure, tuple(x._replace(shape=(0,)) if x.traits.is_event else x for x in slots)
        ), kept

    @cached_property
    def rows(self) -> list[range]:
        """Each leaf's rows of the matrix."""
        ends = list(accumulate(0 if slot.is_shared else slot.size for slot in self.slots))
        return list(map(range, [0, *ends], ends))

    def index(self, name: str) -> int:
        return [slot.name for slot in self.slots].index(name)

    def row(self, name: str) -> int:
        """The row of the matrix that holds a field with one number for each contract."""
        return self.rows[self.index(name)].start

    def leaves(self, columns: Field, shared: Sequence[Field]) -> list[Any]:
        """Arrays with a leading axis of contracts, which has length 1 for those that are shared."""
        others, count = iter(shared), columns.shape[1]

        def leaf(slot: Slot, rows: range) -> Field:
            if slot.is_shared:
                return next(others)[None]
            if not slot.shape:
                return columns[rows.start]
            return columns[rows.start : rows.stop].T.reshape(count, *slot.shape)

        return list(map(leaf, self.slots, self.rows))

    def contracts(self, leaves: Sequence[Field]) -> Contract:
        return jax.tree.unflatten(self.structure, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inputs:
    layout: Layout = field(metadata={"static": True})
    columns: Field
    shared: tuple[Field, ...]

    @classmethod
    def of(cls, layout: Layout, leaves: Sequence[Field], shape: tuple[int, ...]) -> "Inputs":
        """From leaves whose leading axes broadcast to `shape`."""
        pairs, count = list(zip(layout.slots, leaves, strict=True)), math.prod(shape)
        shared = tuple(leaf.reshape(slot.shape) for slot, leaf in pairs if slot.is_shared)
        if array_module(*leaves) is np:
            columns = np.empty((layout.rows[-1].stop, *shape))
            for (slot, leaf), rows in zip(pairs, layout.rows, strict=True):
                if not slot.shape and rows:
                    columns[rows.start] = leaf
                elif rows:
                    flat = leaf.reshape(*leaf.shape[: leaf.ndim - len(slot.shape)], len(rows))
                    np.moveaxis(columns[rows.start : rows.stop], 0, -1)[...] = flat
            return cls(layout, columns.reshape(len(columns), count), shared)
        parts = [
            jnp.broadcast_to(jnp.asarray(leaf, float), shape + slot.shape).reshape(count, slot.size).T
            for slot, leaf in pairs
            if slot.size and not slot.is_shared
        ]
        return cls(layout, jnp.concatenate(parts), shared)

    @property
    def count(self) -> int:
        return self.columns.shape[1]

    @cached_property
    def contracts(self) -> Contract:
        return self.layout.contracts(self.layout.leaves(self.columns, self.shared))

    def with_columns(self, columns: Field) -> "Inputs":
        return Inputs(self.layout, columns, self.shared)

    def taken(self, places: Field) -> "Inputs":
        return self.with_columns(self.columns.take(places, axis=1, mode="clip"))

    def without_events(self) -> "Inputs":
        """With no dividends or exercise dates, so that one kernel serves every schedule."""
        layout, rows = self.layout.without_events
        return self if layout is self.layout else Inputs(layout, self.columns[rows], self.shared)
