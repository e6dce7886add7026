"""The discretisation's constants. The boundary's square gap is a polynomial in the square root of the time to
expiry, and is zero at expiry."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre


class Collocation(NamedTuple):
    """The sizes of one stage."""

    nodes: int  # of the boundary
    node_points: int  # of each node's integral
    spot_points: int  # of the spot's
    newton_steps: int
    terms: int  # of the kernel's expansion
    is_wide: bool  # for any skew, and for a boundary that runs into zero


@cache
def roots(nodes: int) -> np.ndarray:
    """The square roots of the nodes' times: Chebyshev's extreme points on (0, 1]."""
    return np.sin(np.pi / 2 * np.arange(1, nodes + 1) / nodes) ** 2


@cache
def to_series(nodes: int) -> np.ndarray:
    """The matrix from values at the nodes to Chebyshev coefficients in 2 root - 1."""
    return np.linalg.inv(chebyshev.chebvander(2 * np.r_[0, roots(nodes)] - 1, nodes))[:, 1:]


@cache
def to_growth_series(nodes: int) -> np.ndarray:
    """The same for the interpolant's derivative in the logarithm of time."""
    slopes = chebyshev.chebval(2 * roots(nodes) - 1, chebyshev.chebder(to_series(nodes))).T
    return to_series(nodes) @ (roots(nodes)[:, None] * slopes)


def _angles(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on (0, pi / 2). With time as a squared sine, both ends' square roots are smooth."""
    places, weights = legendre.leggauss(points)
    return np.pi / 4 * (places + 1), np.pi / 4 * weights


class NodeRule(NamedTuple):
    """A row for each point of each node's integral, and one for each node's European term."""

    times: np.ndarray  # u
    weights: np.ndarray  # 0 for a European term
    owner: np.ndarray  # 1 in the column of the row's node
    basis: np.ndarray  # the weight of each node in the boundary at tau - u
    owner_by_basis: np.ndarray  # transposed, with a row for each pair of nodes


@cache
def node_rule(nodes: int, points: int) -> NodeRule:
    (angle, weight), root = _angles(points), roots(nodes)
    times, weights = (
        np.outer(x, root**2).reshape(-1, 1)
        for x in (np.r_[np.sin(angle) ** 2, 1], np.r_[weight * np.sin(2 * angle), 0])
    )
    owner = np.tile(np.eye(nodes), (points + 1, 1))
    earlier = np.outer(np.r_[np.cos(angle), 0], root).ravel()
    basis = chebyshev.chebvander(2 * earlier - 1, nodes) @ to_series(nodes) * (weights > 0)
    return NodeRule(times, weights, owner, basis, np.einsum("pi,pj->ijp", owner, basis).reshape(nodes**2, -1))


class SpotRule(NamedTuple):
    """A row for each point of the spot's integral, and a last one for its European term."""

    places: np.ndarray  # on (0, 1)
    weights: np.ndarray  # 0 for the European term
    is_early: np.ndarray  # of a second rule, for the time before the boundary leaves zero


@cache
def spot_rule(points: int, is_wide: bool) -> SpotRule:
    rules = [_angles(points), *[_angles(2 * points // 3)] * is_wide, (np.r_[np.pi / 2], np.r_[0.0])]
    angle, weight = np.concatenate(rules, axis=1)[..., None]
    is_early = (np.arange(len(angle))[:, None] >= points) & (weight > 0)
    return SpotRule(np.sin(angle), weight * np.cos(angle), is_early)
