"""A short cut for one American price: a single compiled call, ten times faster than the usual route.

It tries the stage that serves most such contracts, and stands aside if the plan would not have.
"""

import math
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.core.fields import has_float64
from cevjax.methods.cev.boundary_integral import BoundaryIntegral
from cevjax.methods.method import Method
from cevjax.pricing.batch import Batch
from cevjax.pricing.inputs import Inputs, Layout
from cevjax.pricing.request import Request
from cevjax.pricing.stage import Job, solve_chunk
from cevjax.pricing.table import Row, with_failures_marked
from cevjax.pricing.validity import is_valid
from cevjax.runtime import placement
from cevjax.runtime.kernel import Kernel


def scalar_price(request: Request, batch: Batch) -> Array | None:
    """The price of a batch of shape (), or None if it needs the usual route."""
    if batch.shape or any(type(leaf) is not np.ndarray for leaf in batch.leaves):
        return None
    if not placement.is_on_cpu(()) or (found := _kernel(request, batch.layout, has_float64())) is None:
        return None
    column = np.array([leaf for leaf in batch.leaves if not leaf.ndim], np.float64)
    kernel, rows = found
    is_call, style, rate, dividend_yield = column[rows].tolist()
    # Saves compiling this for contracts that have a closed form.
    if style != 1 or (dividend_yield if is_call else rate) <= 0:
        return None
    price = kernel(column)
    return None if math.isnan(np.asarray(price)) else price


@lru_cache(64)
def _kernel(request: Request, layout: Layout, is_float64: bool) -> tuple[Kernel, np.ndarray] | None:
    place = next((i for i, stage in enumerate(request.stages) if isinstance(stage, BoundaryIntegral)), None)
    is_plain = not any(slot.is_shared or (slot.shape and slot.size) for slot in layout.slots)
    is_cev = layout.contracts([np.zeros(())] * len(layout.slots)).model.is_cev
    if place is None or not (is_plain and is_cev):
        return None
    names = ("option._kind", "option._exercise", "model.rate", "model.dividend_yield")
    kernel = Kernel(_price, request.stages[: place + 1], layout, is_float64)
    return kernel, np.array(list(map(layout.row, names)))


def _price(stages: tuple[Method, ...], layout: Layout, is_float64: bool, column: Array) -> Array:
    inputs = Inputs(layout, column[:, None], ())
    *earlier, is_covered = (jnp.asarray(stage.covers(inputs.contracts)) for stage in stages)
    table = with_failures_marked(solve_chunk(Job(stages[-1], (), True), (), inputs))
    is_answer = is_valid(inputs) & ~jnp.stack(earlier).any() & is_covered & (table[Row.STATUS] == 0)
    return jnp.where(is_answer, table[Row.PRICE], jnp.nan)[0].astype(np.float64 if is_float64 else np.float32)
