"""Evaluates costly functions of two variables at many points, from tables whose error is checked.

A table spans the points of one function, with even nodes in x and Chebyshev nodes in y. Where its
estimated error is too large, the points there are split between two smaller tables, and so on until
too few are left to repay one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

X_NODES, Y_NODES = 32, 7
_MARGIN = 2  # nodes beyond each end in x, so that every cell has a central stencil
_CELLS = X_NODES - 2 * _MARGIN - 1
_MOST_SPLITS = 16
_TABLES_AT_ONCE = 512
# A cubic's error over the fourth difference: 3/128 for a smooth function, and 3/16 at a kink.
_CUBIC_ERROR = 0.2
# A series' error over its last two terms. Past a kink the terms fall slowly, so the rest add up to more.
_SERIES_ERROR = 2.5

# From each table's function, its x nodes (table, 1, node) and its y nodes (table, node, 1), to the values.
Tabulate = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Points(NamedTuple):
    """Arrays with an entry for each point, in rising order of `function`.

    `widest` is the spacing in x beyond which a feature of the function could lie between two nodes.
    """

    function: np.ndarray
    x: np.ndarray
    y: np.ndarray
    tolerance: np.ndarray
    widest: np.ndarray
    place: np.ndarray

    def take(self, index: np.ndarray) -> "Points":
        return self if index.dtype == bool and index.all() else Points(*(field[index] for field in self))


def interpolate(
    tabulate: Tabulate, points: Points, fewest: np.ndarray, fewest_again: int, values: np.ndarray
) -> None:
    """Write each value that passes the check to `values[points.place]`, and leave the others alone.

    `fewest` gives, for each function, how many points cost as much to evaluate as a table does, and
    `fewest_again` the same for the smaller tables.
    """
    points = points.take(np.isfinite(points.x + points.y))
    table = points.function
    for _ in range(_MOST_SPLITS):
        starts, counts = _runs(table)
        is_kept = np.repeat(counts >= fewest[points.function[starts]], counts)
        points, table = points.take(is_kept), table[is_kept]
        if not len(table):
            return
        starts, counts = _runs(table)
        table = np.repeat(np.arange(len(starts)), counts)
        value, x_error, y_error = _read_tables(tabulate, points, table, starts)
        error = x_error + y_error
        is_good, is_rough = error <= points.tolerance, error > points.tolerance  # NaN is neither
        values[points.place[is_good]] = value[is_good]
        points, table = points.take(is_rough), table[is_rough]
        if not len(table):
            return
        table = _halves(points, table, x_error[is_rough] > y_error[is_rough])
        order, fewest = np.argsort(table, kind="stable"), np.maximum(fewest, fewest_again)
        points, table = points.take(order), table[order]


def _runs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    return starts, np.diff(starts, append=len(labels))


def _span(values: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least value of each run, and how far its greatest lies above that."""
    low = np.minimum.reduceat(values, starts)
    return low, np.maximum.reduceat(values, starts) - low


def _read_tables(
    tabulate: Tabulate, points: Points, table: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's value, and its errors from the spacing in x and in y."""
    (x_low, x_width), (y_low, y_width) = _span(points.x, starts), _span(points.y, starts)
    step = np.maximum(x_width, 1e-4) / _CELLS
    count = Y_NODES if y_width.any() else 1
    unit = chebyshev.chebpts2(count) if count > 1 else np.zeros(1)
    x = x_low[:, None] + step[:, None] * (np.arange(X_NODES) - _MARGIN)
    y = y_low[:, None] + y_width[:, None] * (unit + 1) / 2
    is_coarse = step > np.minimum.reduceat(points.widest, starts)
    nodes = np.zeros((len(starts), count, X_NODES))
    solved = np.flatnonzero(~is_coarse)
    for start in range(0, len(solved), _TABLES_AT_ONCE):
        fine = solved[start : start + _TABLES_AT_ONCE]
        nodes[fine] = tabulate(points.function[starts[fine]], x[fine, None, :], y[fine, :, None])

    series = np.linalg.inv(chebyshev.chebvander(unit, count - 1)) @ nodes
    tail = _SERIES_ERROR * abs(series[:, -2:]).sum(axis=1) * (count > 1)
    fourth = abs(np.diff(nodes, 4)).max(axis=1)
    x_errors = np.where(is_coarse[:, None], np.inf, _CUBIC_ERROR * np.maximum(fourth[:, :-1], fourth[:, 1:]))
    y_errors = np.max([tail[:, 1 + node :][:, :_CELLS] for node in range(4)], axis=0)

    along = (points.x - x_low[table]) / step[table]
    cell = np.minimum(along.astype(np.intp), _CELLS - 1)
    across = 2 * (points.y - y_low[table]) / np.maximum(y_width, 1e-300)[table] - 1
    weights, first = _cubic_weights(along - cell), table * X_NODES + cell + 1
    terms = [
        sum(weight * row[node:].take(first) for node, weight in enumerate(weights))
        for row in series.transpose(1, 0, 2).reshape(count, -1)
    ]
    cell += table * _CELLS
    return chebyshev.chebval(across, np.array(terms), tensor=False), x_errors.take(cell), y_errors.take(cell)


def _cubic_weights(t: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lagrange's, for nodes at -1, 0, 1 and 2."""
    inner, outer = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    return inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)


def _halves(points: Points, table: np.ndarray, is_rough_in_x: np.ndarray) -> np.ndarray:
    """New labels, which cut each table's points in two across the direction that most of them failed in."""
    starts, counts = _runs(table)
    cuts_x = np.repeat(2 * np.add.reduceat(is_rough_in_x, starts, dtype=int) > counts, counts)
    along = np.where(cuts_x, points.x, points.y)
    low, width = _span(along, starts)
    return 2 * table + (along > np.repeat(low + width / 2, counts))
