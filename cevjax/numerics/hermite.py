"""Interpolation that keeps the order of the compact schemes."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def quintic_hermite(
    nodes: ArrayLike, values: Array, slopes: Array, curvatures: Array, x: Array
) -> tuple[Array, Array, Array]:
    """Value, slope and curvature at `x` of the piecewise quintic that matches all three at the nodes.

    The data have shape (len(nodes), *x.shape). Outside the nodes, the end cells are extended.
    """
    nodes = jnp.asarray(nodes)
    cell = jnp.searchsorted(nodes[1:-1], x, side="right", method="compare_all")
    width = nodes[cell + 1] - nodes[cell]
    t = (x - nodes[cell]) / width

    def ends(data: Array) -> Array:
        return jnp.take_along_axis(data, jnp.stack([cell, cell + 1]), axis=0)

    f0, f1 = ends(values)
    d0, d1 = ends(slopes) * width[None]
    c0, c1 = ends(curvatures) * width[None] ** 2
    value_gap, slope_gap, curvature_gap = f1 - f0 - d0 - c0 / 2, d1 - d0 - c0, c1 - c0
    a3 = 10 * value_gap - 4 * slope_gap + curvature_gap / 2
    a4 = -15 * value_gap + 7 * slope_gap - curvature_gap
    a5 = 6 * value_gap - 3 * slope_gap + curvature_gap / 2
    return (
        f0 + t * (d0 + t * (c0 / 2 + t * (a3 + t * (a4 + t * a5)))),
        (d0 + t * (c0 + t * (3 * a3 + t * (4 * a4 + t * 5 * a5)))) / width,
        (c0 + t * (6 * a3 + t * (12 * a4 + t * 20 * a5))) / width**2,
    )
