"""Methods by the names that the command line and `method=` accept."""

from collections.abc import Callable
from functools import cache

import cevjax
from cevjax.methods.auto import Auto
from cevjax.methods.method import Accuracy, Method

MethodChoice = Method | Auto | str | None

_PAPER_SPACING = {"low": 0.06, "standard": 0.03, "high": 0.01}

# Through the package's lazy names, since only some of these need Diffrax, which is slow to import.
_BUILDERS: dict[str, Callable[[Accuracy], Method | Auto]] = {
    "auto": Auto,
    "boundary-integral": lambda accuracy: cevjax.BoundaryIntegral(accuracy),
    "moving-grid": lambda accuracy: cevjax.MovingGrid(accuracy),
    "fixed-grid": lambda accuracy: cevjax.FixedGrid(accuracy),
    "closed-form": lambda _: cevjax.ClosedForm(),
    "dcu": lambda accuracy: cevjax.DCU(h=_PAPER_SPACING[accuracy]),
    "dcsl": lambda accuracy: cevjax.DCSL(h=_PAPER_SPACING[accuracy]),
}


@cache
def method_named(name: str, accuracy: Accuracy = "standard") -> Method | Auto:
    key = name.lower().replace("_", "-")
    if key not in _BUILDERS:
        raise ValueError(f"method is {name!r}; expected one of {', '.join(_BUILDERS)}")
    return _BUILDERS[key](accuracy)


def as_method(choice: MethodChoice) -> Method | Auto:
    if choice is None or isinstance(choice, str):
        return method_named(choice or "auto")
    if not isinstance(choice, Method | Auto):
        raise TypeError(
            f"method must be a name or an object such as cevjax.Auto() or cevjax.DCSL(), got {choice!r}"
        )
    return choice
