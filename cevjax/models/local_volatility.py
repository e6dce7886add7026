"""A volatility that varies with time and level."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from cevjax.core.fields import Field, array_module, numeric_field, with_last_axis, with_own_axes
from cevjax.models.curve import pieces
from cevjax.models.model import NO_TIMES, Model

Coefficient = Callable[[Any, Any], Any]


class LocalVolatility(Model):
    """dS = (rate - dividend_yield) S dt + volatility(t, S) S dW, absorbed at zero.

    The two functions are JAX functions or Equinox modules of two numbers, and serve every contract.
    Gradients reach their leaves and whatever they close over. The other arguments broadcast.

    Args:
        spot: Today's price of the underlying.
        volatility: volatility(time, level), the volatility of returns.
        rate: Continuously compounded: a fraction, or a `Curve`.
        dividend_yield: The same.
        dividends: As for `CEV`.
        drift: drift(time, level), in place of (rate - dividend_yield) S. The rate then only discounts,
            and a positive drift at zero lifts the process off it.
        jump_times: When either function jumps in time. By default, their own `jump_times` attributes.

    A function that is constant in time between its jumps may say so, with the attribute
    `is_piecewise_constant = True`. It is then sampled once for each such interval.
    """

    volatility: Coefficient
    drift: Coefficient | None
    _is_piecewise_constant: bool = eqx.field(static=True, repr=False)
    jump_times: Field = with_own_axes(1, range="jump time")

    def __init__(
        self,
        spot: Any,
        volatility: Coefficient,
        rate: Any,
        dividend_yield: Any = 0.0,
        *,
        dividends: Any = None,
        drift: Coefficient | None = None,
        jump_times: Any = None,
    ) -> None:
        self.volatility = _as_coefficient("volatility", volatility)
        self.drift = None if drift is None else _as_coefficient("drift", drift)
        if jump_times is None:
            declared = (getattr(function, "jump_times", NO_TIMES) for function in (volatility, drift))
            jump_times = [time for times in declared for time in times]
        self.jump_times = with_last_axis(numeric_field("jump time", jump_times))
        self._is_piecewise_constant = all(
            getattr(function, "is_piecewise_constant", function is None) for function in (volatility, drift)
        )
        self.set_market(spot, rate, dividend_yield, dividends)

    @property
    def is_piecewise_constant(self) -> bool:
        return self._is_piecewise_constant

    @property
    def is_fixed_in_level(self) -> bool:
        return True

    def faults(self) -> dict[str, Field]:
        if self.drift is None:
            return {}
        rates = pieces(self.dividend_yield)[-1]
        has_yield = array_module(rates).any((rates > 0) | (rates < 0), axis=-1)  # NaN is not known to be one
        return {
            "dividend_yield is not 0{where}, but `drift` replaces it; put the yield in the drift": has_yield
        }


def _as_coefficient(name: str, function: Any) -> Coefficient:
    if not callable(function):
        raise TypeError(f"{name} must be a function of (time, level), got {function!r}")
    # As a leaf, a plain function would keep the model from being an argument of jit or grad.
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function
