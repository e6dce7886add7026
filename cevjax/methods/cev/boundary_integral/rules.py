"""Where the boundary is sampled and where its integrals are. The boundary's square gap is a polynomial in
the square root of the time to expiry, and is zero at expiry."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre


@cache
def roots(nodes: int) -> np.ndarray:
    """The square roots of the nodes' times: Chebyshev's extreme points on (0, 1]."""
    return np.sin(np.pi / 2 * np.arange(1, nodes + 1) / nodes) ** 2


@cache
def to_series(nodes: int) -> np.ndarray:
    """The matrix from values at the nodes to Chebyshev coefficients in 2 root - 1."""
    return np.linalg.inv(chebyshev.chebvander(2 * np.r_[0, roots(nodes)] - 1, nodes))[:, 1:]


def basis(nodes: int, root: np.ndarray) -> np.ndarray:
    """The weight of each node's value at `root`, on a new last axis."""
    return chebyshev.chebvander(2 * root - 1, nodes) @ to_series(nodes)


@cache
def angles(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on (0, pi / 2). With time as a squared sine, both ends' square roots are smooth."""
    places, weights = legendre.leggauss(points)
    return np.pi / 4 * (places + 1), np.pi / 4 * weights


class Collocation(NamedTuple):
    """Constants with a row for each point of each node's integral, and one for each node's European term."""

    waits: np.ndarray  # u
    weights: np.ndarray  # 0 for a European term
    owner: np.ndarray  # 1 in the column of the row's node
    basis: np.ndarray  # the weight of each node in the boundary at tau - u
    owner_by_basis: np.ndarray  # transposed, with a row for each pair of nodes


@cache
def collocation(nodes: int, points: int) -> Collocation:
    (angle, weight), root = angles(points), roots(nodes)
    waits, weights = (
        np.outer(x, root**2).reshape(-1, 1)
        for x in (np.r_[np.sin(angle) ** 2, 1], np.r_[weight * np.sin(2 * angle), 0])
    )
    owner = np.tile(np.eye(nodes), (points + 1, 1))
    past = basis(nodes, np.outer(np.r_[np.cos(angle), 0], root).ravel()) * (weights > 0)
    return Collocation(
        waits, weights, owner, past, np.einsum("pi,pj->ijp", owner, past).reshape(nodes**2, -1)
    )
