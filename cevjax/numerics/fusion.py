"""Compiling a loop nest as one CPU kernel."""

import platform
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

Record = TypeVar("Record", bound=tuple)


def can_fuse() -> bool:
    """The hint below is internal to XLA, so it is given only where the tests have run."""
    return jaxlib.__version__.startswith(("0.10.", "0.12.")) and platform.machine() in ("x86_64", "AMD64")


def as_one_kernel(loop: Callable[..., Array], *arguments: Any) -> Array:
    """Call `loop`, asking XLA's CPU backend to compile it whole.

    XLA otherwise dispatches each operation of a loop body separately, which costs more than the
    arithmetic of our small steps. The flag that lifts this for a whole process is global state,
    so we mark the call as XLA's own small-loop pass would. That compiler has limits: the function
    must return a loop's result, and hold no matrix product, sort, scatter or LAPACK call, and no
    floating-point reduction of 4,096 numbers or more.
    """
    if not can_fuse():
        return loop(*arguments)
    # An argument that is unused would abort the process. So there is one.
    with jax.numpy_dtype_promotion("standard"):
        packed, unpack = ravel_pytree(arguments)

    def unpacked(packed: Array) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            return unpack(packed)

    return with_all_arguments_used(lambda packed: loop(*unpacked(packed)), packed)


def with_all_arguments_used(loop: Callable[..., Array], *arguments: Array) -> Array:
    """`as_one_kernel` for a loop that reads each of its arguments, which then need no copying."""
    if not can_fuse():
        return loop(*arguments)
    # An argument that XLA finds to be constant would abort the process.
    result = jax.jit(loop)(*jax.lax.optimization_barrier(arguments))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def _stored(value: Array) -> Array:
    return value / jnp.where(value == jnp.inf, 2.0, 1.0)


def computed_once(*values: Array) -> tuple[Array, ...]:
    """`values` unchanged, but stored, and their derivatives too.

    XLA repeats cheap arithmetic inside each use, even once per grid node, and drops optimisation
    barriers on the CPU. It does not repeat a division, so we divide by a 1 that it cannot foresee.
    """
    return tuple(map(_stored, values))


def fields_computed_once(record: Record) -> Record:
    """`computed_once` for the floating-point arrays of a named tuple."""
    return jax.tree.map(lambda x: _stored(x) if eqx.is_inexact_array(x) else x, record)
