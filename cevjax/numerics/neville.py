"""Local polynomial interpolation in NumPy, with the lower orders that show how far to trust it."""

import numpy as np
from numpy.typing import ArrayLike


def rising_orders(
    nodes: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    above: np.ndarray,
    first: ArrayLike,
    end: ArrayLike,
    count: int,
) -> list[np.ndarray]:
    """At each x, the polynomials through the nearest 1, 2, ... of the `count` nodes around it.

    `above` is the index of the next node, and only nodes from `first` up to `end` are used. The last axis of
    `values` runs over the nodes. Equal values come back exactly, even infinite ones.
    """
    stencil = np.clip(above - count // 2, first, np.subtract(end, count))[:, None] + np.arange(count)
    stencil = np.take_along_axis(stencil, np.argsort(abs(nodes[stencil] - x[:, None]), axis=1), axis=1)
    offsets, partial = nodes[stencil] - x[:, None], values[..., stencil]
    orders = [partial[..., 0]]
    for k in range(1, count):
        near, far, one, other = offsets[:, :-k], offsets[:, k:], partial[..., :-1], partial[..., 1:]
        with np.errstate(invalid="ignore"):
            partial = np.where(one == other, one, (far * one - near * other) / (far - near))
        orders.append(partial[..., 0])
    return orders
