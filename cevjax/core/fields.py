"""Turns what users pass for a field into a checked array."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np

from cevjax.core.ranges import RANGES, describe_fault

# What is not a JAX array stays NumPy, so that no digit is lost before float64 is enabled.
Field = jax.Array | np.ndarray


class Traits(NamedTuple):
    """What a field declares about itself."""

    range: str | None = None  # its entry in RANGES; by default, that of the field's name
    is_event: bool = False  # a part of a dividend or an exercise date, which some methods never read
    is_event_size: bool = False  # it has a derivative even where a zero or a flat curve has no effect
    is_code: bool = False  # it stands for a word, and has no derivative


def with_own_axes(count: int, **traits: Any) -> Any:
    """Declares a field whose last `count` axes belong to one contract, and its `Traits`."""
    return eqx.field(metadata={"own_axes": count, "traits": Traits(**traits)})


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*values: Any) -> Any:
    """NumPy if it can handle all the values, since it compiles nothing; otherwise jax.numpy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def float64_enabled() -> AbstractContextManager[Any]:
    """Double precision for this thread, in a block that no JAX transformation surrounds."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


def require_float64(what: str = "cevjax") -> None:
    """Raise unless JAX computes in double precision."""
    if not has_float64():
        raise RuntimeError(
            f"{what} needs float64. Add this line at the start of your program:\n\n"
            '    import jax; jax.config.update("jax_enable_x64", True)'
        )


def first_position(faulty: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The index of the first true entry, and words for it."""
    index = tuple(int(i) for i in np.argwhere(faulty)[0])
    return index, f" at position {index[0] if len(index) == 1 else index}" if index else ""


def as_floats(name: str, value: Any) -> Field:
    """`value` as a floating-point array. A JAX array stays on its devices."""
    if value is None or getattr(getattr(value, "dtype", None), "kind", "f") in "mMc":
        raise TypeError(f"{name} must hold real numbers (times in years), got {value!r}")
    if isinstance(value, jax.Array) and value.dtype.kind == "f" and not is_traced(value):
        return value
    if isinstance(value, jax.Array) or (isinstance(value, list | tuple) and is_traced(value)):
        return jnp.asarray(value, dtype=float)
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or a rectangular array of numbers: {error}") from None


def is_known(value: Any) -> bool:
    """Whether its numbers can be read here: it is not traced, and no other process holds a part."""
    return not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)


def nan_if_unknown(value: Field) -> np.ndarray:
    return np.asarray(value) if is_known(value) else np.broadcast_to(np.nan, value.shape)


def known(*values: Any) -> tuple[np.ndarray, ...]:
    """The values in NumPy, broadcast together, for a check. They are empty if any cannot be seen."""
    if not all(map(is_known, values)):
        return (np.ones((0, 1, 1)),) * len(values)
    return np.broadcast_arrays(*map(np.asarray, values)) if len(values) > 1 else (np.asarray(values[0]),)


def check_range(name: str, values: Field) -> None:
    """Raise at the first concrete value outside the field's supported range."""
    (seen,) = known(values)
    if not (inside := RANGES[name].holds(seen)).all():
        index, where = first_position(~inside)
        raise ValueError(describe_fault(name, seen[index], where))


def non_negative_field(name: str, value: Any, expected: str = "a finite number") -> Field:
    """`value` as floats. Raises at the first concrete one that is negative or not finite."""
    values = as_floats(name, value)
    (seen,) = known(values)
    if not (is_valid := np.isfinite(seen) & (seen >= 0)).all():
        index, where = first_position(~is_valid)
        raise ValueError(f"{name} is {seen[index]:g}{where}; expected {expected}, 0 or more")
    return values


def raise_faults(faults: dict[str, Field]) -> None:
    """Raise the first message that is known to hold for some contract."""
    for message, faulty in faults.items():
        if (seen := known(faulty)[0]).any():
            raise ValueError(message.format(where=first_position(seen)[1]))


def numeric_field(name: str, value: Any) -> Field:
    """`value` as floats, checked against the supported range unless it is traced."""
    values = as_floats(name, value)
    check_range(name, values)
    return values


def with_last_axis(values: Field) -> Field:
    return values if values.ndim else values[None]


def choice_field(name: str, value: Any, choices: Sequence[str]) -> np.ndarray:
    """The place in `choices` of each word, as a float. Any letter case, or the first letter alone."""
    words = np.asarray(value, dtype=str)
    places = sum((words == choice) * (i + 1.0) for i, choice in enumerate(choices))
    if not np.all(places):
        tidy = np.char.lower(np.char.strip(words))
        places = sum(np.isin(tidy, [word, word[0]]) * (i + 1.0) for i, word in enumerate(choices))
        if not np.all(places):
            index, where = first_position(np.asarray(places == 0))
            expected = ", ".join(map(repr, choices[:-1])) + f" or {choices[-1]!r}"
            raise ValueError(f"{name} is {str(words[index])!r}{where}; expected {expected}")
    return np.asarray(places - 1.0)


def common_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that the named fields broadcast to."""
    try:
        return np.broadcast_shapes(*set(shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"fields do not broadcast together: {listed}") from None
