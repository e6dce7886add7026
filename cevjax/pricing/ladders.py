"""Shared solves on the grid: contracts that differ only in the spot are read from one solution."""

from collections.abc import Callable, Sequence

import numpy as np

from cevjax.core.status import MethodUsed, Status
from cevjax.pricing.inputs import Inputs
from cevjax.pricing.sharing import alike_but_for, solves_per_contract
from cevjax.pricing.table import Row, Slope

_COST = 2.0  # of a ladder, in separate solves
_WIDEST = 1.0  # range of a ladder, in log spot


def solve_ladders(
    solve: Callable[[np.ndarray], np.ndarray],
    size: int,
    inputs: Inputs,
    table: np.ndarray,
    due: np.ndarray,
    names: Sequence[Row | Slope],
) -> np.ndarray:
    """Fill the columns of `table` that a ladder settles, and give the rest of `due`.

    solve(places) gives the table of those columns, of which each `size` in a row share a solve.
    """
    spots = np.asarray(inputs.columns[inputs.layout.row("model.spot")])
    model = inputs.taken(due[:1]).contracts.model
    if not model.is_fixed_in_level or not np.ptp(spots[due]):
        return due
    members = due[spots[due] > 0]
    group, lengths = alike_but_for("model.spot", inputs, members)
    is_worthwhile = _COST / np.minimum(lengths, size) < solves_per_contract(inputs, members)
    if not is_worthwhile.any():
        return due
    ladders = _ladders(members[is_worthwhile], group[is_worthwhile], spots, size)
    if not len(ladders):
        return due
    found = solve(ladders.ravel())
    tilts = [i for i, name in enumerate(names) if isinstance(name, Slope) and name.by == "shifts.alpha"]
    if tilts and not model.has_field("alpha"):
        # Dalpha tilts the volatility about the first spot of a solve, and is linear in the log of that.
        from_top = (
            solve(ladders[:, ::-1].ravel()).reshape(-1, *ladders.shape)[:, :, ::-1].reshape(found.shape)
        )
        distance = np.log(spots[ladders] / spots[ladders[:, :1]])
        found[tilts] += (from_top[tilts] - found[tilts]) * (distance / distance[:, -1:]).ravel()
    is_settled = (found[Row.STATUS] == Status.OK) & ~np.isnan(found).any(axis=0)
    found[Row.METHOD] = MethodUsed.SHARED
    settled = ladders.ravel()[is_settled]
    table[:, settled] = found[:, is_settled]
    return np.setdiff1d(due, settled)


def _ladders(members: np.ndarray, group: np.ndarray, spots: np.ndarray, size: int) -> np.ndarray:
    """A row of columns for each solve, by rising spot. The last is repeated to fill the row."""
    order = np.lexsort((spots[members], group))
    members, group, logs = members[order], group[order], np.log(spots[members[order]])
    band = np.floor((logs - logs[np.searchsorted(group, group)]) / _WIDEST)
    starts = np.flatnonzero(np.r_[True, (np.diff(group) != 0) | (np.diff(band) != 0)])
    # A long ladder is cut into equal parts.
    lengths = np.diff(np.r_[starts, len(members)])
    parts = -(-lengths // size)
    owner = np.repeat(np.arange(len(starts)), parts)
    part = np.arange(len(owner)) - np.searchsorted(owner, owner)
    first, end = (starts[owner] + lengths[owner] * (part + i) // parts[owner] for i in (0, 1))
    is_kept = (end - first > _COST) & (logs[end - 1] > logs[first])
    return members[np.minimum(first[:, None] + np.arange(size), end[:, None] - 1)[is_kept]]
