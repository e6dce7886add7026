"""What `trace` takes and returns: the inside of one solve, for research."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cevjax.fields import common_shape, is_traced, require_float64
from cevjax.methods.base import UnitPut
from cevjax.models.cev import CEV, model_fields
from cevjax.option import Option, option_fields


class Trace(NamedTuple):
    """The accepted steps of one solve, and today's solution on the grid. S0 is the model's spot.

    Attributes:
        times: Years to expiry at the end of each accepted step, rising to the maturity.
        step_sizes: The length of each accepted step, in years.
        boundary: The exercise boundary at `times`, in the currency of the spot.
        rejected_steps: How many steps the controller tried and threw away.
        x: The nodes, ln(S / boundary[-1]), from 0 to the far end.
        u: The put's value at the nodes, divided by S0.
        w: du/dx at the nodes, which is delta * S / S0.
    """

    times: np.ndarray
    step_sizes: np.ndarray
    boundary: np.ndarray
    rejected_steps: int
    x: np.ndarray
    u: np.ndarray
    w: np.ndarray


def single_put(option: Option, model: CEV) -> UnitPut:
    """The one contract that a trace is asked for, as a unit put of scalars."""
    require_float64()
    if is_traced((option, model)):
        raise TypeError("trace returns arrays of varying length, so call it outside jit, vmap and grad")
    fields = option_fields(option) | model_fields(model)
    times, amounts = np.broadcast_arrays(model.dividends.times, model.dividends.amounts)
    shapes = {name: value.shape for name, value in fields.items()} | {"dividends": times.shape[:-1]}
    if math.prod(shape := common_shape(shapes)) != 1:
        raise ValueError(f"trace takes a single contract, got a batch of shape {shape}")
    given = {name: jnp.asarray(value).reshape(()) for name, value in fields.items()}
    for name in ("spot", "reference_spot", "strike", "maturity", "sigma"):
        if not given[name] > 0:
            raise ValueError(f"trace needs a positive {name}, got {float(given[name]):g}")
    counts = times <= given["maturity"]
    return UnitPut(
        spot=given["spot"] / given["strike"],
        maturity=given["maturity"],
        rate=given["rate"],
        dividend_yield=given["dividend_yield"],
        spot_sigma=jnp.asarray(model.local_volatility(model.spot)).reshape(()),
        alpha=given["alpha"],
        is_american=given["exercise"] == 1,
        from_call=given["kind"] == 1,
        dividend_times=jnp.ravel(times),
        dividend_amounts=jnp.ravel(amounts * counts) / given["strike"],
    )
