"""The loss, as a pure function."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from cevjax.core.fields import as_floats, common_shape
from cevjax.methods.registry import MethodChoice
from cevjax.models.model import Model
from cevjax.option import Option
from cevjax.pricing.verbs import price


def penalty(residual: Any, robust: bool) -> Any:
    """r^2, or if robust 2 (sqrt(1 + r^2) - 1), written so as to lose no digits near zero."""
    return 2 * residual**2 / (1 + (1 + residual**2) ** 0.5) if robust else residual**2


def calibration_loss(
    option: Option,
    model: Model,
    prices: Any,
    weights: Any = 1.0,
    *,
    robust: bool = False,
    method: MethodChoice = None,
) -> Array:
    """The mean square of weights x (model prices - `prices`). It works under jit, vmap and grad.

    With the weights in a calibration's `quotes` it is what `calibrate` minimised, in volatility points
    squared. It is NaN if any contract cannot be priced.

    Args:
        robust: Whether a weighted error beyond 1 counts about linearly (the soft L1 loss).
    """
    values = price(option, model, method)
    prices, weights = as_floats("prices", prices), as_floats("weights", weights)
    shapes = {"the batch of contracts": values.shape, "prices": prices.shape, "weights": weights.shape}
    if common_shape(shapes) != values.shape:
        raise ValueError(
            f"prices and weights have shapes {prices.shape} and {weights.shape}, "
            f"but the contracts have shape {values.shape}"
        )
    return jnp.mean(penalty(weights * (values - prices), robust))
