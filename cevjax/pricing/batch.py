"""An option and a model as one batch: leaves that broadcast, and the layout that names them."""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from cevjax.core.batching import named_leaves
from cevjax.core.display import Displayed
from cevjax.core.fields import Field, array_module, common_shape, is_traced
from cevjax.core.labels import check_labels
from cevjax.core.ranges import RANGES
from cevjax.methods.contract import NO_SHIFTS, Contract, QuotedContract
from cevjax.models.curve import Curve
from cevjax.models.dividends import Dividends
from cevjax.models.functions import OpenFunction
from cevjax.models.model import Model
from cevjax.numerics.tables import room
from cevjax.option import Option
from cevjax.pricing.inputs import Layout, Slot
from cevjax.pricing.validity import check

_FEW_EVENTS = 8  # dividends or exercise dates, for which there is always room

_ZERO = np.zeros(())


class Batch(NamedTuple):
    """Each leaf ends in its slot's shape, and the axes before those broadcast to `shape`."""

    layout: Layout
    leaves: tuple[Field, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, layout: Layout, leaves: Sequence[Any]) -> Self:
        shapes = {
            leaf.shape[: leaf.ndim - len(slot.shape)] for slot, leaf in zip(layout.slots, leaves, strict=True)
        }
        return cls(layout, tuple(leaves), np.broadcast_shapes(*shapes))

    @property
    def contracts(self) -> Contract:
        return self.layout.contracts(self.leaves)

    @property
    def ranks(self) -> list[int]:
        """How many axes of each leaf run over contracts."""
        return [
            leaf.ndim - len(slot.shape) for slot, leaf in zip(self.layout.slots, self.leaves, strict=True)
        ]

    def full(self, values: Field) -> Field:
        """One value for each contract."""
        return array_module(*self.leaves).broadcast_to(values, self.shape)

    def check(self) -> None:
        """Raise at the first known value that is bad."""
        check(self.layout, self.leaves)

    def replacing(self, values: dict[str, Field]) -> Self:
        """With other values for the named leaves."""
        pairs = zip(self.layout.slots, self.leaves, strict=True)
        return self.of(self.layout, [values.get(slot.name, leaf) for slot, leaf in pairs])

    def with_trailing_axes(self, count: int) -> Self:
        """With `count` more axes of length 1 at the end of the batch's shape."""
        leaves = [
            leaf.reshape(leaf.shape[: leaf.ndim - len(slot.shape)] + (1,) * count + slot.shape)
            for slot, leaf in zip(self.layout.slots, self.leaves, strict=True)
        ]
        return self.of(self.layout, leaves)

    def with_quote(self, quote: Field) -> Self:
        structure = jax.tree.structure(QuotedContract(**vars(self.contracts), quote=quote))
        return self.of(
            Layout(structure, (*self.layout.slots, Slot("quote", (), False))), (*self.leaves, quote)
        )

    def counting_every_event(self) -> Self:
        contracts = dataclasses.replace(self.contracts, counts_every_event=True)
        return self._replace(layout=Layout(jax.tree.structure(contracts), self.layout.slots))


def batch_of(option: Option, model: Model, **others: Any) -> Batch:
    """Raise at any known value that is bad. `others` must broadcast too, and widen the batch."""
    batch = unchecked_batch(option, model, **others)
    batch.check()
    return batch


def unchecked_batch(option: Option, model: Model, **others: Any) -> Batch:
    if not isinstance(option, Option) or not isinstance(model, Model):
        types = f"{type(option).__name__} and {type(model).__name__}"
        raise TypeError(f"expected a cevjax.Option and then a model such as cevjax.CEV, got {types}")
    check_labels(option, model, **others)
    given, structure = jax.tree.flatten((_with_padded_dates(option), _standardised(model)))
    # Converted again, since eqx.tree_at and optimisers replace fields without a constructor.
    leaves = [leaf if isinstance(leaf, np.ndarray | jax.Array) else np.asarray(leaf) for leaf in given]
    shapes = tuple((name, np.shape(value)) for name, value in others.items())
    layout, shape = _described(structure, tuple(leaf.shape for leaf in leaves), shapes)
    elapsed = np.broadcast_to(_ZERO, shape) if others else _ZERO
    return Batch(layout, (*leaves, elapsed, *[_ZERO] * (len(layout.slots) - len(leaves) - 1)), shape)


@lru_cache(256)
def _described(structure: Any, shapes: tuple, others: tuple) -> tuple[Layout, tuple[int, ...]]:
    """The layout and the shape of a batch."""
    option, model = jax.tree.unflatten(structure, [np.broadcast_to(_ZERO, shape) for shape in shapes])
    contracts = Contract(option, model, _ZERO, NO_SHIFTS)
    leaves = list(named_leaves(contracts))
    for name, value, own_axes, _ in leaves:
        if value.ndim < (own_axes or 0):
            raise ValueError(f"{name} has shape {value.shape}; it needs {own_axes} or more axes")
    named = {leaf.name.split(".", 1)[1].lstrip("_"): leaf.batch_shape for leaf in leaves[: len(shapes)]}
    slots = (
        Slot(leaf.name, leaf.value.shape[len(leaf.batch_shape) :], leaf.own_axes is None, leaf.traits)
        for leaf in leaves
    )
    return Layout(jax.tree.structure(contracts), tuple(slots)), common_shape(named | dict(others))


def _standardised(model: Model) -> Model:
    """The same model, in the form that shares most kernels with others."""
    changes: dict[str, Any] = {}
    for name, value in vars(model).items():
        if isinstance(value, np.ndarray):
            continue
        if (
            isinstance(value, Curve)
            and not is_traced(value)
            and not np.ptp(np.asarray(value.rates), axis=-1).any()
        ):
            flat = np.broadcast_arrays(np.asarray(value.rates), np.asarray(value.times))[0]
            changes[name] = flat[..., :1] if name == "rate" and model.generator is not None else flat[..., 0]
        elif isinstance(value, Dividends) and np.size(value.times) and not is_traced(value):
            changes[name] = _padded(value)
        elif callable(value) and not isinstance(value, OpenFunction | Displayed):  # ours hold only arrays
            changes[name] = OpenFunction.of(name, value)
    if not changes:
        return model
    return eqx.tree_at(
        lambda model: [getattr(model, name) for name in changes], model, list(changes.values())
    )


def _with_padded_dates(option: Option) -> Option:
    """A repeated date changes nothing."""
    if not isinstance(times := option.exercise_times, np.ndarray) or not times.ndim or not times.size:
        return option
    widths = [(0, 0)] * (times.ndim - 1) + [(0, room(times.shape[-1], _FEW_EVENTS) - times.shape[-1])]
    return eqx.tree_at(lambda old: old.exercise_times, option, np.pad(times, widths, mode="edge"))


def _padded(dividends: Dividends) -> Dividends:
    count = np.broadcast_shapes(*(np.shape(leaf) for leaf in jax.tree.leaves(dividends)))[-1]

    def padded(values: Any, filler: float) -> np.ndarray:
        values = np.broadcast_to(values, (*np.shape(values)[:-1], count))
        return np.concatenate(
            [values, np.full((*values.shape[:-1], room(count, _FEW_EVENTS) - count), filler)], axis=-1
        )

    fractions = None if dividends.fractions is None else padded(dividends.fractions, 0)
    return Dividends(
        padded(dividends.times, RANGES["dividend time"].high), padded(dividends.amounts, 0), fractions
    )
