"""Modules that print their numbers."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np


class Displayed(eqx.Module):
    """Prints each field that holds something. A field `_name` is shown through the property `name`."""

    def __repr__(self) -> str:
        parts = [f"{name}={text}" for name, value in self._shown().items() if (text := _text(value))]
        if len(line := ", ".join(parts)) < 90 and "\n" not in line:
            return f"{type(self).__name__}({line})"
        body = "".join(f"\n{part}," for part in parts).replace("\n", "\n    ")
        return f"{type(self).__name__}({body}\n)"

    def _shown(self) -> dict[str, Any]:
        shown = {}
        for field in (field for field in dataclasses.fields(self) if field.repr):
            value = getattr(self, field.name)
            shown[field.name.lstrip("_")] = (
                getattr(self, field.name.lstrip("_")) if is_shown(value) else value
            )
        return shown


def is_shown(value: Any) -> bool:
    """Whether `value` is an array whose numbers can be read here."""
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(
        value, jax.core.Tracer
    )
    return is_array and getattr(value, "is_fully_addressable", True)


def _text(value: Any) -> str:
    if isinstance(value, jax.tree_util.Partial) and not value.args and not value.keywords:
        value = value.func
    if not callable(value) and not any(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(value)):
        return ""
    if is_shown(value):
        return np.array2string(np.asarray(value), precision=6, threshold=12, separator=", ")
    return repr(value)
