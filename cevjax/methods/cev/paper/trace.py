"""What `trace` takes and returns: the inside of one solve, for research."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cevjax.core.batching import batch_shape, named_leaves
from cevjax.core.fields import is_traced
from cevjax.methods.cev.unit_put import UnitPut
from cevjax.methods.contract import NO_SHIFTS, Contract
from cevjax.models.cev import CEV
from cevjax.models.model import Model
from cevjax.option import Option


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


def single_put(option: Option, model: CEV) -> tuple[UnitPut, bool]:
    """The contract as a unit put of scalars, and whether it is American with no dividend or curve."""
    if not (isinstance(model, Model) and model.is_cev):
        raise TypeError(f"trace takes a CEV model, got {type(model).__name__}")
    if is_traced((option, model)):
        raise TypeError("trace returns arrays of varying length, so call it outside jit, vmap and grad")
    given = Contract(option, model, np.zeros(()), NO_SHIFTS)
    if math.prod(shape := batch_shape(given)) != 1:
        raise ValueError(f"trace takes a single contract, got a batch of shape {shape}")
    leaves = [jnp.asarray(leaf.value, float)[(0,) * len(leaf.batch_shape)] for leaf in named_leaves(given)]
    contract = jax.tree.unflatten(jax.tree.structure(given), leaves)
    for name in ("spot", "reference_spot", "strike", "maturity", "sigma"):
        if not (value := getattr(contract.option if hasattr(option, name) else contract.model, name)) > 0:
            raise ValueError(f"trace needs a positive {name}, got {float(value):g}")
    is_plain = bool(contract.option.is_american & ~contract.has_dividends) and not contract.curves
    return UnitPut.of(contract), is_plain
