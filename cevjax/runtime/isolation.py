"""The chain rule, such that a failed contract spoils only the derivatives that depend on it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_times_p = Primitive("cevjax_times")


def times(partial: Array, tangent: Array) -> Array:
    """Their product, where a NaN partial times a zero tangent or cotangent is zero."""
    return _times_p.bind(*jnp.broadcast_arrays(partial, tangent))


def _times(partial: Array, tangent: Array) -> Array:
    return jnp.where(tangent == 0, 0.0, partial * tangent)


def _transpose(cotangent: Any, partial: Any, tangent: Any) -> list[Any]:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(tangent):
        return [None, _times_p.bind(partial, cotangent)]
    return [_times_p.bind(tangent, cotangent), None]


def _batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    return times(*(x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)), 0


_times_p.def_impl(_times)
_times_p.def_abstract_eval(lambda partial, tangent: partial)
mlir.register_lowering(_times_p, mlir.lower_fun(_times, multiple_results=False))
batching.primitive_batchers[_times_p] = _batch
ad.defjvp(
    _times_p,
    lambda dot, _, tangent: _times_p.bind(dot, tangent),
    lambda dot, partial, _: _times_p.bind(partial, dot),
)
ad.primitive_transposes[_times_p] = _transpose
