"""Reading an obstacle problem's solution beside its free boundary, where polynomials through nodes fail."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.tables import polynomial_through


def theta_clear_of_boundary(x: Array, theta: Array, near: Array, boundary: Array) -> Array:
    """Theta at five nodes, less what the differences get wrong beside a boundary.

    By smooth pasting it is zero on the boundary, so a parabola joins that to the two farthest nodes. Beside
    any other edge of exercise, the nearest node takes the line through the next two. `near` marks
    the exercised ones of the seven nodes about the spot.
    """
    boundary, is_past = jnp.broadcast_to(boundary[None, None, None], x[:1].shape), near[:3].any(axis=0)[None]
    is_beside = is_past & (boundary > 0) & (abs(boundary - x[:1]) < 2 * abs(x[1:2] - x[:1]))
    places = jnp.concatenate([jnp.where(is_beside, boundary, x[:1]), x[3:]])
    values = jnp.concatenate([jnp.zeros_like(boundary), theta[3:]])
    parabola = polynomial_through(places[:, None], values[:, None], x[:3])[0]
    low = jnp.where(is_past, 2 * theta[1:2] - theta[2:3], theta[:1])
    high = jnp.where(near[4:].any(axis=0)[None], 2 * theta[3:4] - theta[2:3], theta[4:])
    return jnp.concatenate(
        [jnp.where(is_beside, parabola, jnp.concatenate([low, theta[1:3]])), theta[3:4], high]
    )


def boundary_level(levels: Array, excess: Array, meets_at_an_angle: Array) -> Array:
    """From the last exercised node and the next three. The root of a parabola's height is nearly straight."""
    y, height = jnp.log(levels), larger(excess[1:], 1e-30)
    # Taken over the level, it stays so in y even where the cells are wide.
    height = jnp.where(meets_at_an_angle, height, jnp.sqrt(height / levels[1:]))
    rises = (height[1] > height[0]) & (height[2] > height[1])
    height = jnp.where(rises[None], height, np.arange(1.0, 4)[:, None])
    root, beyond = polynomial_through(height, y[1:], jnp.zeros(()))[0], y[0] - (y[1] - y[0]) / 4
    return jnp.exp(clipped(root, smaller(beyond, y[1]), larger(beyond, y[1])))
