"""The compact operators on the unit interval. The grid is constant, so they are solved for once."""

from functools import cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from jax import Array

from cevjax.numerics.compact import exact_row


class Operators(NamedTuple):
    """Matrices from (values at the nodes, slope at 0, curvature at 0) to derivatives at the nodes."""

    nodes: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@cache
def operators(cells: int, stretch: float) -> Operators:
    """Operators on cells that widen away from 0, for functions with zero slope at 1."""
    uniform = np.linspace(0, 1, cells + 1)
    nodes = (1 - stretch) * uniform + stretch * uniform**2
    return Operators(nodes, _matrix(nodes, 1), _matrix(nodes, 2))


def _matrix(nodes: np.ndarray, derivative: int) -> np.ndarray:
    """Tridiagonal rows, as in the paper. Once solved, five values a row cost no more than three."""
    last = len(nodes) - 1
    mirrored = np.append(nodes, 2 - nodes[-2:-4:-1])
    left, right = np.zeros((last + 1, 3)), np.zeros((last + 1, last + 3))
    left[:, 1] = right[0, last + derivative] = 1
    for i in range(1, last + 1):
        offsets = mirrored - nodes[i]
        # (derivative, node, column). The first row has one value fewer, and the other known derivative.
        terms = [(0, j, min(j, 2 * last - j)) for j in range(max(i - 2, 0), i + 3)]
        terms += [(3 - derivative, 0, last + 3 - derivative)] * (i == 1)
        left[i, 0], left[i, 2], *weights = exact_row(
            [offsets[i - 1], offsets[i + 1]], derivative, [(order, offsets[j]) for order, j, _ in terms]
        )
        np.add.at(right[i], [column for *_, column in terms], weights)
    left[last, 0] += (-1) ** derivative * left[last, 2]
    return np.linalg.solve(np.diag(left[1:, 0], -1) + np.diag(left[:, 1]) + np.diag(left[:-1, 2], 1), right)


class Profile(NamedTuple):
    """What the operators act on, with one column per contract."""

    value: Array  # at the first node
    inner: Array  # at the other nodes
    slope: Array  # at the first node
    curvature: Array  # at the first node


def apply(matrix: np.ndarray, profile: Profile) -> Array:
    """The matrix product, as sums: XLA hands a dot to a library, which would split the fused loop."""
    entries = [profile.value, *profile.inner, profile.slope, profile.curvature]
    terms = [column[:, None] * entry[None] for column, entry in zip(matrix.T, entries, strict=True)]
    # Four running sums, since one would wait on each addition in turn.
    return reduce(add, (reduce(add, terms[i::4]) for i in range(4)))
