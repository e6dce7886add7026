"""A loop whose length is data, with the reverse-mode derivatives that JAX lacks for one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

Body = Callable[[Any, Array, Any], Any]  # from (constants, index, state) to the next state


def count_down(body: Body, constants: Any, state: Any, count: Array, most: int | None = None) -> Any:
    """The state after the indexes count - 1, ..., 0.

    It has forward-mode derivatives. Given `most`, a bound on the count, it has reverse-mode ones instead.
    """
    if most is None:
        return lax.fori_loop(0 * count, count, lambda i, state: body(constants, count - 1 - i, state), state)
    return _reversible((constants, state), body, count, most)


@eqx.filter_custom_vjp
def _reversible(given: tuple, body: Body, count: Array, most: int) -> Any:
    return count_down(body, given[0], given[1], count)


@_reversible.def_fwd
def _store_states(_: Any, given: tuple, body: Body, count: Array, most: int) -> tuple[Any, Any]:
    def storing(constants: Any, index: Array, carried: tuple) -> tuple:
        stored = jax.tree.map(lambda x, old: lax.dynamic_update_index_in_dim(old, x, index, 0), *carried)
        return body(constants, index, carried[0]), stored

    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(most, *x.shape)), given[1])
    state, stored = count_down(storing, given[0], (given[1], blank), count)
    return state, stored


@_reversible.def_bwd
def _adjoint(
    stored: Any, adjoint: Any, is_varied: Any, given: tuple, body: Body, count: Array, _: int
) -> Any:
    varied, fixed = eqx.partition(given[0], is_varied[0])

    def retreat(index: Array, carried: tuple) -> tuple:
        state = jax.tree.map(lambda x: x[index], stored)
        _, pull_back = jax.vjp(lambda x, state: body(eqx.combine(x, fixed), index, state), varied, state)
        change, adjoint = pull_back(carried[1])
        return jax.tree.map(jnp.add, carried[0], change), adjoint

    adjoint = eqx.combine(adjoint, jax.tree.map(jnp.zeros_like, given[1]))  # None stands for zero
    return lax.fori_loop(0 * count, count, retreat, (jax.tree.map(jnp.zeros_like, varied), adjoint))
