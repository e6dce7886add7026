"""Checks an option and a model, and broadcasts them into the input rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from cevjax.fields import Field, as_floats, check_range, common_shape, first_position, require_float64
from cevjax.models.cev import CEV, model_fields
from cevjax.models.dividends import Dividends
from cevjax.option import Option, option_fields
from cevjax.pricing.layout import In
from cevjax.ranges import MIN_RATE_TIMES_MATURITY, RANGES, describe_growth_fault


def array_module(*values: Any) -> Any:
    """NumPy if it can handle all the values, since it compiles nothing; otherwise jax.numpy."""
    return np if all(isinstance(value, np.ndarray | np.generic) for value in values) else jnp


def input_rows(option: Option, model: CEV, **others: Field) -> list[Field]:
    """The input rows in `layout` order, broadcast with one another and with `others`."""
    require_float64()
    if not isinstance(option, Option) or not isinstance(model, CEV):
        given = f"{type(option).__name__} and {type(model).__name__}"
        raise TypeError(f"expected a cevjax.Option and then a cevjax.CEV, got {given}")
    # Checked again, since eqx.tree_at and optimisers replace fields without calling a constructor.
    fields = {
        name: as_floats(name, value) for name, value in (option_fields(option) | model_fields(model)).items()
    }
    for name in fields.keys() & RANGES.keys():
        check_range(name, fields[name])
    dividends = _dividend_rows(model.dividends)
    named = fields | others | ({"dividends (less their last axis)": dividends[0]} if dividends else {})
    shape = common_shape({name: value.shape for name, value in named.items()})
    _check_together(fields)
    rows = [fields[row.name.lower()] for row in In] + dividends
    return [array_module(row).broadcast_to(row, shape) for row in rows]


def _check_together(fields: dict[str, Field]) -> None:
    def concrete(*names: str) -> tuple[np.ndarray, ...]:
        values = [fields[name] for name in names]
        return np.broadcast_arrays(*values) if array_module(*values) is np else (np.ones(0),) * len(names)

    for name in ("rate", "dividend_yield"):
        rate, maturity = concrete(name, "maturity")
        if (faulty := rate * maturity < MIN_RATE_TIMES_MATURITY).any():
            index, where = first_position(faulty)
            raise ValueError(describe_growth_fault(name, rate[index], maturity[index], where))
    spot, reference = concrete("spot", "reference_spot")
    if (faulty := (reference == 0) & (spot > 0)).any():
        raise ValueError(f"reference_spot is 0{first_position(faulty)[1]}, where the spot is positive")


def _dividend_rows(dividends: Dividends) -> list[Field]:
    times, amounts = (
        as_floats("dividend time", dividends.times),
        as_floats("dividend amount", dividends.amounts),
    )
    check_range("dividend time", times)
    check_range("dividend amount", amounts)
    shape = np.broadcast_shapes(times.shape, amounts.shape)
    times, amounts = (array_module(x).broadcast_to(x, shape) for x in (times, amounts))
    if isinstance(amounts, np.ndarray):
        # Moved past expiry, a zero dividend does not even split the time steps.
        times = array_module(times).where(amounts > 0, times, RANGES["dividend time"].high)
    order = array_module(times).argsort(times, axis=-1, stable=True)
    times, amounts = (array_module(x, order).take_along_axis(x, order, axis=-1) for x in (times, amounts))
    return [part[..., i] for i in range(shape[-1]) for part in (times, amounts)]
