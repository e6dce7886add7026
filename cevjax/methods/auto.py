"""The default: the cheapest method that is right for each contract."""

from functools import cache

import equinox as eqx

from cevjax.methods.cev.boundary_integral import BoundaryIntegral
from cevjax.methods.cev.closed_form import ClosedForm
from cevjax.methods.grid import FixedGrid
from cevjax.methods.method import Accuracy, Method, check_accuracy


class Auto(eqx.Module):
    """The closed form, else the boundary integral, else the fixed grid, which also retries any failure.

    Args:
        accuracy: "low", "standard" or "high".
        share_solves: Whether the grid may interpolate contracts that differ only in strike from a few solves.
    """

    accuracy: Accuracy = eqx.field(static=True, default="standard")
    share_solves: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        check_accuracy(self.accuracy)


@cache
def candidates(accuracy: Accuracy) -> tuple[Method, ...]:
    """The methods that `Auto` tries, in order."""
    return ClosedForm(), BoundaryIntegral(accuracy).after_closed_form(), FixedGrid(accuracy)
