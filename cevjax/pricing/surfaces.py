"""Shared solves across maturities, for prices of contracts that differ only in strike and maturity.

What this leaves unanswered goes on to the strips of `sharing`.
"""

from collections.abc import Iterator
from functools import cache, partial

import jax
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander

from cevjax.methods.cev.moving_grid import MovingGrid
from cevjax.methods.cev.moving_grid.surface import RECORD_ROWS, STATE_ROWS, FromRecord, records
from cevjax.numerics import chebyshev
from cevjax.numerics.fusion import as_one_kernel
from cevjax.pricing.blocks import Kernel, run_tasks, solve_tasks, survey_columns
from cevjax.pricing.layout import In, Out, Request
from cevjax.pricing.reduction import to_unit_put
from cevjax.pricing.sharing import evaluate_sharing
from cevjax.pricing.strips import alike
from cevjax.status import Status

_DEGREE = 15
_LEAST_QUOTES, _LEAST_MATURITIES, _MOST_MATURITIES = 100, 3, 32
_SHORTEST = 1e-4  # in years
_TOLERANCE = 2e-7  # of max(spot, strike)


def evaluate_surfaces(request: Request, inputs: np.ndarray) -> np.ndarray:
    """The jet of a matrix of inputs, with every kind of shared solve that applies."""
    is_wanted = not (request.derivatives or request.needs_boundary or request.sharing == "high")
    surfaces = list(_find(request, inputs)) if is_wanted else []
    if not surfaces:
        return evaluate_sharing(request, inputs)
    jet = np.empty((1, len(Out), inputs.shape[1]))
    jet[0, Out.STATUS] = Status.NOT_CONVERGED
    with_records = np.vstack([inputs[: len(In)], np.full((RECORD_ROWS, inputs.shape[1]), np.nan)])
    run_tasks([partial(_fill_records, with_records, *surface) for surface in surfaces])
    known = np.flatnonzero(~np.isnan(with_records[-1]))
    run_tasks(solve_tasks(FromRecord(), np.inf, request, with_records, known, jet))
    if len(rest := np.flatnonzero(jet[0, Out.STATUS] != Status.OK)):
        jet[..., rest] = evaluate_sharing(request, inputs[:, rest])
    return jet


def _find(request: Request, inputs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each surface's columns, by maturity, and its maturities: those that the moving grid would solve."""
    members, family = alike(inputs, [In.STRIKE, In.MATURITY], _LEAST_QUOTES)
    candidates = [
        candidate
        for columns in np.split(members, np.flatnonzero(np.diff(family)) + 1)
        for candidate in _by_maturity(inputs, columns)
    ]
    if not candidates:
        return
    efforts = survey_columns(request.methods, np.hstack([_edges(inputs, *each) for each in candidates]))
    is_moving = np.array([isinstance(method, MovingGrid) for method in request.methods])
    is_covered = is_moving[np.isfinite(efforts).argmax(axis=0)].reshape(-1, 2).all(axis=1)
    ends = np.cumsum([len(maturities) for _, maturities in candidates])
    for (columns, maturities), covered in zip(candidates, np.split(is_covered, ends[:-1]), strict=True):
        maturities = maturities[np.logical_and.accumulate(covered)]
        columns = columns[inputs[In.MATURITY, columns] <= maturities.max(initial=0)]
        if _is_worthwhile(inputs, columns, maturities):
            yield columns, maturities


def _by_maturity(inputs: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    columns = columns[inputs[In.MATURITY, columns] >= _SHORTEST]
    columns = columns[np.argsort(inputs[In.MATURITY, columns], kind="stable")]
    maturities, starts = np.unique(inputs[In.MATURITY, columns], return_index=True)
    if len(maturities) * _LEAST_QUOTES > len(columns) * _MOST_MATURITIES:
        return
    for i, part in enumerate(np.split(columns, starts[_MOST_MATURITIES::_MOST_MATURITIES])):
        if _is_worthwhile(inputs, part, own := maturities[i * _MOST_MATURITIES :][:_MOST_MATURITIES]):
            yield part, own


def _is_worthwhile(inputs: np.ndarray, columns: np.ndarray, maturities: np.ndarray) -> bool:
    is_large = len(columns) >= _LEAST_QUOTES and len(maturities) >= _LEAST_MATURITIES
    return is_large and bool(np.ptp(inputs[In.STRIKE, columns]) > 0)


def _edges(inputs: np.ndarray, columns: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    """The lowest and the highest strike at each maturity in turn."""
    edges, strikes = np.tile(inputs[:, columns[:1]], 2 * len(maturities)), inputs[In.STRIKE, columns]
    edges[In.STRIKE] = np.tile([strikes.min(), strikes.max()], len(maturities))
    edges[In.MATURITY] = np.repeat(maturities, 2)
    return edges


@cache
def _records_kernel() -> Kernel:
    def solve(nodes: Array, maturities: Array, count: Array) -> Array:
        return records(to_unit_put(nodes), maturities, count)

    return Kernel(partial(as_one_kernel, solve) if jax.default_backend() == "cpu" else solve, ("records",))


def _fill_records(inputs: np.ndarray, columns: np.ndarray, maturities: np.ndarray) -> None:
    """Interpolates the last rows of `inputs` in log strike, at the maturities where that is accurate."""
    log_strike = np.log(inputs[In.STRIKE, columns])
    middle, radius = (log_strike.max() + log_strike.min()) / 2, np.ptp(log_strike) / 2
    nodes = np.tile(inputs[: len(In), columns[-1:]], _DEGREE + 1)
    nodes[In.STRIKE] = np.exp(middle + radius * chebyshev.nodes(_DEGREE))
    padded = np.resize(maturities, _MOST_MATURITIES)
    series = chebyshev.coefficients(_records_kernel()(nodes, padded, np.int64(len(maturities))))

    # The state is the premium in units of the unit put's r T, and a depth that weighs about the same.
    rate = nodes[In.DIVIDEND_YIELD if nodes[In.KIND, 0] else In.RATE, 0]
    is_accurate = rate * padded * chebyshev.tail(series[:, :STATE_ROWS]).max(axis=1) < _TOLERANCE / 4
    basis = chebvander((log_strike - middle) / radius, _DEGREE).T
    ends = np.searchsorted(inputs[In.MATURITY, columns], maturities, side="right")
    for i, part in enumerate(map(slice, [0, *ends], ends)):
        if is_accurate[i]:
            inputs[len(In) :, columns[part]] = series[i] @ basis[:, part]
