"""Methods by the names that the command line and `method=` accept."""

from collections.abc import Callable

from cevjax.methods.auto import Auto
from cevjax.methods.base import Accuracy, Method
from cevjax.methods.cev.closed_form import ClosedForm
from cevjax.methods.cev.moving_grid import MovingGrid
from cevjax.methods.cev.paper import DCSL, DCU
from cevjax.methods.fixed_grid import FixedGrid

_PAPER_SPACING = {"low": 0.06, "standard": 0.03, "high": 0.01}

_BUILDERS: dict[str, Callable[[Accuracy], Method | Auto]] = {
    "auto": Auto,
    "moving-grid": MovingGrid,
    "fixed-grid": FixedGrid,
    "closed-form": lambda _: ClosedForm(),
    "dcu": lambda accuracy: DCU(h=_PAPER_SPACING[accuracy]),
    "dcsl": lambda accuracy: DCSL(h=_PAPER_SPACING[accuracy]),
}


def method_named(name: str, accuracy: Accuracy = "standard") -> Method | Auto:
    key = name.lower().replace("_", "-")
    if key not in _BUILDERS:
        raise ValueError(f"method is {name!r}; expected one of {', '.join(_BUILDERS)}")
    return _BUILDERS[key](accuracy)
