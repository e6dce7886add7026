"""Ways to close the compact second derivative at the left end of a grid.

Data are given on every node but the last, where the function and its second derivative are zero.
Each closure needs the first cells that it touches to be equal. Whatever part of a closure does not
fit a tridiagonal system is eliminated with the neighbouring rows, or moved to the source.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cevjax.numerics.compact import CompactOperator, interior_rows
from cevjax.numerics.fusion import computed_once


def robin_curvature(nodes: np.ndarray, f: Array, first_slope: Array) -> Array:
    """f'' from node 0 on, given f' there (which may depend on f). Third order; two equal cells.

    5 f''_0 + 2 f''_1 - f''_2 = -3 (7 f_0 - 8 f_1 + f_2) / h^2 - 18 f'_0 / h
    """
    h = nodes[1] - nodes[0]
    # The row above plus the (1, 10, 1) row of node 1, divided by 6.
    return _solve_closed(nodes, (1, 2), 1.5 * (f[2] - f[0]) / h**2 - 3 * first_slope / h, f)


def combined_curvature(nodes: np.ndarray, f: Array, primitive: Array) -> Array:
    """f'' from node 1 on, given F with F' = f. Fourth order; two equal cells.

    f''_1 = 15 (F_2 - F_0) / (2 h^3) - 3 (f_0 + 8 f_1 + f_2) / (2 h^2)
    """
    h = nodes[1] - nodes[0]
    first = 7.5 * (primitive[2] - primitive[0]) / h**3 - 1.5 * (f[0] + 8 * f[1] + f[2]) / h**2
    return _solve_closed(nodes[1:], (1, 0), first, f[1:])


def one_sided_curvature(nodes: np.ndarray, f: Array) -> Array:
    """f'' from node 1 on, from f alone. Fourth order; four equal cells.

    14 f''_1 - 5 f''_2 + 4 f''_3 - f''_4 = 12 (f_0 - 2 f_1 + f_2) / h^2
    """
    h = nodes[1] - nodes[0]
    # With the rows of nodes 2 and 3 this is the five-point formula for f''_2.
    second = (16 * (f[1] + f[3]) - 30 * f[2] - f[0] - f[4]) / (12 * h**2)
    rest = _solve_closed(nodes[2:], (1, 0), second, f[2:])
    first = 12 * (f[1] - 2 * f[2] + f[3]) / h**2 - 10 * rest[0] - rest[1]  # the row of node 2
    return jnp.concatenate([first[None], rest])


def _solve_closed(nodes: np.ndarray, weights: tuple[float, float], total: Array, f: Array) -> Array:
    """Solve the interior rows together with weights . (f''[0], f''[1]) = total."""
    left, right = interior_rows(nodes, derivative=2)
    operator = CompactOperator(np.vstack([(0, *weights), left]), np.vstack([np.zeros(3), right]))
    return operator(f, jnp.where(np.arange(len(f)) == 0, computed_once(total)[0], 0.0))
