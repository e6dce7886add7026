"""What a model declares about itself, for the methods to go by."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from cevjax.core.batching import batch_shape
from cevjax.core.display import Displayed
from cevjax.core.fields import Field, array_module, numeric_field, raise_faults
from cevjax.core.labels import remember_labels
from cevjax.core.ranges import NO_REFERENCE, lacks_reference
from cevjax.models.curve import Rate, as_rate
from cevjax.models.dividends import Dividends, as_dividends

NO_TIMES = np.zeros(0)
_UNLESS_DECLARED = {
    "drift": None,
    "jump_times": NO_TIMES,
    "is_piecewise_constant": False,
    "is_fixed_in_level": False,
    "generator": None,
    "regime": 0,
}


class Model(Displayed):
    """dS = drift dt + volatility S dW, in each of one or more regimes.

    A subclass gives `volatility(time, level)`, the volatility of returns. It is called for one contract
    with two numbers, and returns a number, or one for each regime. The subclass's array fields
    broadcast with the contracts. If it has a `sigma` or an `alpha`, vega and dalpha are taken in those.

    A subclass may override these, with a field, a method or a property:
        drift: drift(time, level), in place of (rate - dividend_yield) level.
        jump_times: When the volatility or the drift jumps, on a last axis.
        is_piecewise_constant: Whether both are constant in time between those jumps.
        is_fixed_in_level: Whether neither reads `spot`, so that many spots may share a solve.
        generator, regime: The rates of switching between regimes, and today's regime.
    """

    spot: Field
    rate: Rate
    dividend_yield: Rate
    dividends: Dividends

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    else:
        # Not class attributes, which a subclass's fields of the same names would take as their defaults.
        def __getattr__(self, name: str) -> Any:
            if name in _UNLESS_DECLARED:
                return _UNLESS_DECLARED[name]
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def is_cev(self) -> bool:
        """Whether the dynamics are exactly those of `CEV`, as the methods made for it assume."""
        return False

    @classmethod
    def has_field(cls, name: str) -> bool:
        return any(field.name == name for field in dataclasses.fields(cls))

    def set_market(
        self, spot: Any, rate: Any, dividend_yield: Any = 0.0, dividends: Any = None, **own: Any
    ) -> None:
        """Ends a constructor: sets the fields that every model has. `own` has the other arguments."""
        self.spot = numeric_field("spot", spot)
        self.rate = as_rate("rate", rate)
        self.dividend_yield = as_rate("dividend_yield", dividend_yield)
        self.dividends = as_dividends(dividends)
        batch_shape(self)
        raise_faults(self.faults())
        remember_labels(self, spot=spot, rate=rate, dividend_yield=dividend_yield, **own)

    def faults(self) -> dict[str, Field]:
        """What can be wrong besides a field's range: a message, and for which contracts it holds."""
        if not self.has_field("reference_spot"):
            return {}
        spot, reference = array_module(self.spot, self.reference_spot).broadcast_arrays(
            self.spot, self.reference_spot
        )
        return {NO_REFERENCE: lacks_reference(spot, reference)}
