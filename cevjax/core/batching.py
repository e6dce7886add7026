"""Which axes of an option or a model run over contracts."""

import dataclasses
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from cevjax.core.fields import Traits, common_shape
from cevjax.core.ranges import RANGES


class Leaf(NamedTuple):
    name: str  # its path, such as "dividends.times"
    value: Any
    own_axes: int | None  # trailing axes that belong to one contract; None for a function's parameters
    traits: Traits

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shape = np.shape(self.value)
        return () if self.own_axes is None else shape[: max(len(shape) - self.own_axes, 0)]


@cache
def _declared(module: type) -> tuple[tuple[str, int, Traits], ...]:
    def traits(field: dataclasses.Field) -> Traits:
        given = field.metadata.get("traits", Traits())
        return given._replace(range=given.range or (field.name if field.name in RANGES else None))

    return tuple(
        (field.name, field.metadata.get("own_axes", 0), traits(field))
        for field in dataclasses.fields(module)
        if not field.metadata.get("static")
    )


def named_leaves(module: eqx.Module, prefix: str = "") -> Iterator[Leaf]:
    """The leaves of a module, in the order of `jax.tree.leaves`."""
    for name, own_axes, traits in _declared(type(module)):
        value = vars(module)[name]
        if callable(value):
            yield from (Leaf(prefix + name, leaf, None, Traits()) for leaf in jax.tree.leaves(value))
        elif isinstance(value, eqx.Module):
            yield from named_leaves(value, f"{prefix}{name}.")
        elif value is not None:
            yield Leaf(prefix + name, value, own_axes, traits)


def batch_shape(module: eqx.Module) -> tuple[int, ...]:
    """The shape that the module's fields broadcast to, less their own axes."""
    return common_shape({leaf.name.lstrip("_"): leaf.batch_shape for leaf in named_leaves(module)})
