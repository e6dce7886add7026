"""Shared solves on the grid: in a strip of contracts that differ only in strike, most are interpolated.

A few of the strip's own contracts are solved. Each of the others takes the polynomial through its eight
nearest solved neighbours, if that agrees with the three lower orders. Where it does not, as beside the
first exercised strike, the middle of the gap is solved too, and so on.
"""

from collections.abc import Callable

import numpy as np

from cevjax.core.status import MethodUsed, Status
from cevjax.methods.method import Accuracy
from cevjax.numerics.neville import rising_orders
from cevjax.pricing.inputs import Inputs
from cevjax.pricing.table import CODES, Row

_TOLERANCES = {"low": 1e-5, "standard": 5e-7, "high": 2e-8}
_PRICE_SLACK = 0.5  # times max(spot, strike); a deep call's exercise can bend the price between two nodes
# Multiples of the tolerance, for a number in units of its largest value in the strip.
_SLACKS: dict[int, int] = {Row.GAMMA: 1000, Row.THETA: 1000, Row.BOUNDARY: 1000}
_SLACK = 100
_LOPSIDED, _ONE_SIDED = 3.0, 8.0
_FEW = 128  # contracts, which are solved at once about as soon as one more round would be
_LEAST_STRIKES, _FIRST_SOLVES, _NEIGHBOURS, _ROUNDS = 20, 16, 8, 4


def solve_sharing(
    solve: Callable[[np.ndarray], object],
    inputs: Inputs,
    table: np.ndarray,
    due: np.ndarray,
    rows: tuple[int, ...],
    accuracy: Accuracy,
) -> None:
    """Fill `rows` of the `due` columns of `table`. solve(places) fills the columns that it is given."""
    members, strip, is_repeat = _strips(inputs, due)
    alone = np.setdiff1d(due, members)
    if not len(members):
        solve(alone)
        return
    contracts = inputs.taken(members).contracts
    strike, spot = np.asarray(contracts.option.strike), np.asarray(contracts.model.spot)
    payoff = np.where(contracts.option.is_call, spot - strike, strike - spot)
    floor = np.maximum(payoff * contracts.option.is_american, 0)
    original = np.maximum.accumulate(np.where(is_repeat, 0, np.arange(len(members))))

    is_solved, is_price = _first_choice(strip, is_repeat), np.equal(rows, Row.PRICE)
    solve(np.concatenate([alone, members[is_solved]]))
    for remaining in reversed(range(_ROUNDS + 1)):
        known, rest = np.flatnonzero(is_solved), np.flatnonzero(~is_solved)
        values, above = table[np.ix_(np.array(rows), members[known])], np.searchsorted(known, rest)
        below, next_up = above - 1, np.minimum(above, len(known) - 1)
        is_exercised = (table[Row.PRICE, members[known]] == payoff[known]) & (floor[known] > 0)
        stencils = _stencil_bounds(strip[known], is_exercised)[:, below]
        estimate, error = _interpolated(values, strike[known], strip[known], above, strike[rest], *stencils)
        # The price is convex in the strike, so it is the payoff between two strikes where it is.
        is_between = is_exercised[below] & is_exercised[next_up]
        is_flat = is_between & (is_price[:, None] | (values[:, below] == values[:, next_up]))
        estimate, error = np.where(is_flat, values[:, below], estimate), np.where(is_flat, 0.0, error)
        estimate[is_price] = np.where(is_between, payoff[rest], np.maximum(estimate[is_price], floor[rest]))
        scale = np.stack([_scale(row, values[i], strip[known])[strip[rest]] for i, row in enumerate(rows)])
        scale[is_price] = _PRICE_SLACK * np.maximum(spot, strike)[rest]
        has_boundary = (is_exercised[below] != is_exercised[next_up]) & ~is_solved[original[rest]]
        fails = has_boundary | ~(error <= _TOLERANCES[accuracy] * scale).all(axis=0)
        if not remaining or fails.sum() <= min(_FEW, len(members) // 8):
            break
        gaps = np.unique(above[fails & ~is_solved[original[rest]]])
        chosen = original[(known[gaps - 1] + known[gaps] + 1) // 2]
        chosen = np.unique(np.where(is_solved[chosen], original[known[gaps] - 1], chosen))
        is_solved[chosen] = True
        solve(members[chosen])

    shared = members[rest[~fails]]
    table[np.ix_(rows, shared)] = estimate[:, ~fails]
    table[np.ix_(CODES, shared)] = np.array([[Status.OK], [MethodUsed.SHARED], [0], [0]])
    solve(members[rest[fails]])


def alike_but_for(name: str, inputs: Inputs, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number that columns have in common if only that field tells them apart, and how many have it."""
    columns = np.delete(np.asarray(inputs.columns[:, places]), inputs.layout.row(name), axis=0)
    columns = np.ascontiguousarray(columns[np.r_[True, (columns[1:] != columns[1:, :1]).any(axis=1)]].T)
    keys = columns.view(f"V{columns.shape[1] * columns.itemsize}").ravel()
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return group, counts[group]


def solves_per_contract(inputs: Inputs, places: np.ndarray) -> np.ndarray:
    """About how many each takes, as one of its strip."""
    return np.minimum(2 * _FIRST_SOLVES / alike_but_for("option.strike", inputs, places)[1], 1)


def _strips(inputs: Inputs, due: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns in strips, by strip and strike; the strip of each; and whether it repeats the last."""
    strike = inputs.columns[inputs.layout.row("option.strike"), due]
    group, _ = alike_but_for("option.strike", inputs, due)
    order = np.lexsort((strike, group))
    group = group[order]
    is_repeat = np.r_[False, (np.diff(group) == 0) & (np.diff(strike[order]) == 0)]
    is_kept = np.bincount(group, ~is_repeat)[group] >= _LEAST_STRIKES
    return due[order[is_kept]], np.unique(group[is_kept], return_inverse=True)[1], is_repeat[is_kept]


def _first_choice(strip: np.ndarray, is_repeat: np.ndarray) -> np.ndarray:
    """Both ends of each strip, and strikes between that concentrate a little towards them."""
    distinct, even = np.flatnonzero(~is_repeat), np.linspace(0, 1, _FIRST_SOLVES)
    shares = (2 * even + np.sin(np.pi / 2 * even) ** 2) / 3
    counts = np.bincount(strip[distinct])[:, None]
    is_chosen = np.zeros(len(strip), bool)
    is_chosen[distinct[np.cumsum(counts)[:, None] - counts + np.rint(shares * (counts - 1)).astype(int)]] = (
        True
    )
    return is_chosen


def _scale(row: int, values: np.ndarray, strip: np.ndarray) -> np.ndarray:
    largest = np.zeros(strip[-1] + 1)
    np.maximum.at(largest, strip, np.where(np.isfinite(values), abs(values), 0))
    return largest * _SLACKS.get(row, _SLACK)


def _stencil_bounds(strip: np.ndarray, is_exercised: np.ndarray) -> np.ndarray:
    """The first and the end of the nodes to use with each: those on its side of the boundary, if enough."""
    side = 2 * strip + np.cumsum(np.r_[False, np.diff(is_exercised)])
    own, whole = (np.stack([np.searchsorted(x, x, end) for end in ("left", "right")]) for x in (side, strip))
    return np.where(own[1] - own[0] >= _NEIGHBOURS, own, whole)


def _interpolated(
    values: np.ndarray,
    nodes: np.ndarray,
    node_strip: np.ndarray,
    above: np.ndarray,
    x: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row of `values` at each x, and the error to expect; NaN beside a failed solve."""
    orders = np.stack(rising_orders(nodes, values, x, above, first, end, _NEIGHBOURS)[-4:])
    with np.errstate(invalid="ignore"):  # a boundary can be infinite
        changes = np.where(orders[1:] == orders[:-1], 0.0, abs(np.diff(orders, axis=0)))
    error = np.maximum(changes[0] / 4, changes[1:].max(axis=0))
    # With nearly all its nodes on one side, each further one changes little, right or not.
    error *= np.where(np.minimum(above - first, end - above) <= 2, _ONE_SIDED, 1.0)
    # In a gap much wider than the next the polynomial extrapolates, and its orders agree on anything.
    gaps = np.r_[np.inf, np.where(np.diff(node_strip) == 0, np.diff(nodes), np.inf), np.inf, np.inf]
    is_lopsided = gaps[above] > _LOPSIDED * np.minimum(gaps[above - 1], gaps[above + 1])
    return orders[-1], np.where(is_lopsided & (nodes[above - 1] != x) & (error > 0), np.inf, error)
