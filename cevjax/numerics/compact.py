"""Compact (Hermitian) finite differences on any grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cevjax.numerics.fusion import computed_once

_NEGLIGIBLE = 1e-15  # beside the diagonal: a few roundings


def interior_rows(nodes: np.ndarray, derivative: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights (left, right) with sum(left * f^(derivative)) = sum(right * f) at each inner node.

    Both have shape (len(nodes) - 2, 3), for the nodes before, at and after. A row is exact for
    quartics, and the scheme is fourth order on a uniform or smoothly stretched grid.
    """
    before, after = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    span = before + after
    if derivative == 1:
        left = [(after / span) ** 2, np.ones_like(span), (before / span) ** 2]
        right = [
            -2 * after**2 * (span + before) / (before * span**3),
            2 * (after - before) / (before * after),
            2 * before**2 * (span + after) / (after * span**3),
        ]
    elif derivative == 2:
        scale = before**2 + 3 * before * after + after**2
        left = [
            after / span * (before**2 + before * after - after**2) / scale,
            np.ones_like(span),
            before / span * (after**2 + before * after - before**2) / scale,
        ]
        right = [12 * after / (span * scale), -12 / scale, 12 * before / (span * scale)]
    else:
        raise ValueError(f"derivative must be 1 or 2, got {derivative}")
    return np.stack(left, axis=1), np.stack(right, axis=1)


def exact_row(offsets: Sequence[float], derivative: int, known: Sequence[tuple[int, float]]) -> np.ndarray:
    """A compact row of the highest order that its terms allow, by matching Taylor series about 0.

    It reads f^(derivative)(0) + sum(a f^(derivative)(offsets)) = sum(b f^(k)(x) for (k, x) in known),
    and the result is a followed by b.
    """
    size = len(offsets) + len(known)

    def on_monomials(order: int, x: float) -> np.ndarray:
        return np.array([math.perm(power, order) * x ** max(power - order, 0) for power in range(size)])

    columns = [-on_monomials(derivative, x) for x in offsets] + [on_monomials(*term) for term in known]
    return np.linalg.solve(np.stack(columns, axis=1), on_monomials(derivative, 0.0))


@dataclass(frozen=True, eq=False)
class CompactOperator:
    """The linear map from values f to derivatives d that solves A d = B f + source.

    `left` and `right` hold the tridiagonal A and B as rows of shape (n, 3). The two entries that
    fall outside the matrix are ignored. Boundary closures enter as first and last rows and `source`.

    A is constant, so it is eliminated once, in NumPy, and every contract and step shares the result.
    The elimination does not pivot, which suits the dominant diagonal of a compact scheme.
    """

    left: np.ndarray
    right: np.ndarray

    def __call__(self, values: ArrayLike, source: ArrayLike = 0.0) -> Array:
        """Apply to values of shape (n,) or (n, k)."""
        rounds = cyclic_reduction(self.left)
        result = _band_product(self.right, 1, _padded(jnp.asarray(values), 1)) + source
        # Padding once, for all the rounds, leaves no branch in their loops.
        margin = 2 ** len(rounds) - 1
        result = _padded(result, margin)
        for level, rows in enumerate(rounds):
            margin -= 2**level
            result = _band_product(np.pad(rows, ((margin, margin), (0, 0))), 2**level, *computed_once(result))
        return computed_once(result)[0]


def cyclic_reduction(rows: np.ndarray) -> list[np.ndarray]:
    """The inverse of a tridiagonal matrix as factors, to apply in order. The kth joins rows 2^k apart.

    In each round every row eliminates its two neighbours, which squares the entries off the diagonal.
    Four rounds take those of the (1, 10, 1) scheme below rounding, however many rows there are.
    """
    lower, diagonal, upper = np.array(rows, float).T
    lower[0] = upper[-1] = 0
    rounds: list[np.ndarray] = []
    while diagonal.all():
        if rounds and not (abs(lower) + abs(upper) > _NEGLIGIBLE * abs(diagonal)).any():
            return [*rounds[:-1], rounds[-1] / diagonal[:, None]]
        stride = 2 ** len(rounds)
        behind, ahead = (np.roll([lower, diagonal, upper], shift, axis=1) for shift in (stride, -stride))
        down, up = -lower / behind[1], -upper / ahead[1]
        lower, diagonal, upper = down * behind[0], diagonal + down * behind[2] + up * ahead[0], up * ahead[2]
        rounds.append(np.stack([down, np.ones_like(down), up], axis=1))
    raise ValueError("the matrix has a zero pivot")


def _padded(values: Array, margin: int) -> Array:
    return jnp.pad(values, [(margin, margin)] + [(0, 0)] * (values.ndim - 1))


def _band_product(rows: np.ndarray, stride: int, values: Array) -> Array:
    """Each row times the three values `stride` apart around it. `values` has `stride` more at each end."""
    columns = rows.T.reshape(3, -1, *[1] * (values.ndim - 1))
    behind, own, ahead = (columns[i] * values[i * stride : i * stride + len(rows)] for i in range(3))
    return behind + own + ahead
