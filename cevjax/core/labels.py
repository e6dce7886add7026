"""Warns when pandas Series that are paired by position would have been paired otherwise by label."""

import warnings
import weakref
from typing import Any

# By the id of an option or a model. Beside it, since labels in a pytree would make `jit` compile again.
_LABELS: dict[int, dict[str, Any]] = {}


def remember_labels(owner: Any, **arguments: Any) -> None:
    """Check the arguments of a constructor against one another, and keep an index for `check_labels`."""
    if labels := _agreed(_indexes(arguments)):
        _LABELS[id(owner)] = labels
        weakref.finalize(owner, _LABELS.pop, id(owner), None)


def check_labels(*owners: Any, **arguments: Any) -> None:
    """Check an option, a model and other arguments against one another."""
    _agreed({k: v for owner in owners for k, v in _LABELS.get(id(owner), {}).items()} | _indexes(arguments))


def _indexes(arguments: dict[str, Any]) -> dict[str, Any]:
    return {
        name: x.index for name, x in arguments.items() if hasattr(x, "iloc") and x.ndim == 1 and len(x) > 1
    }


def _agreed(indexes: dict[str, Any]) -> dict[str, Any]:
    if not indexes:
        return {}
    (first, index), *others = indexes.items()
    if differing := [name for name, other in others if len(other) == len(index) and not other.equals(index)]:
        message = f"{first} and {differing[0]} are Series with different indexes; they are paired by position"
        warnings.warn(message, UserWarning, stacklevel=5)
    return {first: index}
