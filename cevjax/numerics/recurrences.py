"""The three recurrences of a tridiagonal solve with a floor. Rows run over the first two axes, slab by slab.

A CPU runs through the rows in one kernel. An accelerator composes the rows' maps pairwise, in a
logarithmic number of whole-array steps. The derivatives of all three are linear recurrences.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from cevjax.numerics.elementary import larger
from cevjax.numerics.fusion import with_all_arguments_used

Maps = tuple[Array, ...]


class Family(NamedTuple):
    """Maps of a number, given by a few coefficients, that make another such map when composed."""

    apply: Callable[..., Array]  # (x, *coefficients)
    compose: Callable[[Maps, Maps], Maps]  # (first, then)
    widen: Callable[..., Maps] = lambda *coefficients: coefficients  # to the form that `compose` takes
    at_zero: Callable[..., Array] | None = None  # of that form, if it differs


def _themselves(*coefficients: Array) -> Maps:
    return coefficients


def recur(
    family: Family, *arrays: Array, maps: Callable[..., Maps] = _themselves, reverse: bool = False
) -> Array:
    """x[i] = family.apply(x[i - 1], *maps(*arrays)[i]), starting from zero.

    The arrays broadcast to the first. `maps` works elementwise and must use them all: a CPU calls it for
    one row at a time, which spares it a pass over memory for each coefficient.
    """
    return _recur_p.bind(*arrays, family=family, maps=maps, reverse=reverse)


def by_rows(*arrays: Array, family: Family, maps: Callable[..., Maps], reverse: bool) -> Array:
    slabs, nodes, *rest = shape = arrays[0].shape

    def flat(x: Array) -> Array:
        """With an axis of length 1, XLA would copy it to a layout that is the same in all but name."""
        x = jnp.broadcast_to(x, (*x.shape[:2], *rest)) if math.prod(x.shape[2:]) > 1 else x
        return x.reshape(x.shape[0] * x.shape[1], -1)

    def row_of(x: Array, row: Array) -> Array:
        index = row if len(x) == slabs * nodes else lax.div(row, np.asarray(nodes, row.dtype))
        return (
            x[0]
            if len(x) == 1
            else lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)
        )

    def loop(first: Array, *others: Array) -> Array:
        def advance(i: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, rows), row = carried, len(first) - 1 - i if reverse else i
            x = family.apply(x, *maps(*(row_of(y, row) for y in (rows, *others))))
            # Written over the first array, whose row is spent.
            return x, lax.dynamic_update_index_in_dim(rows, x, row, 0, allow_negative_indices=False)

        start = jnp.zeros_like(first[0]), first
        return lax.fori_loop(0, len(first), advance, start)[1]

    return with_all_arguments_used(loop, *map(flat, arrays)).reshape(shape)


def by_halves(*arrays: Array, family: Family, maps: Callable[..., Maps], reverse: bool) -> Array:
    shape = arrays[0].shape
    rows = [jnp.broadcast_to(x, shape).reshape(-1, *shape[2:]) for x in maps(*arrays)]
    composed = lax.associative_scan(family.compose, family.widen(*rows), reverse=reverse)
    x = family.at_zero(*composed) if family.at_zero else family.apply(jnp.zeros_like(rows[0]), *composed)
    return x.reshape(shape)


# A primitive traces only its own platform's form, and leaves no branch in the program.
_recur_p = Primitive("cevjax_recur")
_recur_p.def_impl(by_rows)
_recur_p.def_abstract_eval(lambda *arrays, **_: arrays[0])
mlir.register_lowering(_recur_p, mlir.lower_fun(by_halves, multiple_results=False))
mlir.register_lowering(_recur_p, mlir.lower_fun(by_rows, multiple_results=False), platform="cpu")


def _affine(x: Array, offset: Array, factor: Array) -> Array:
    return offset + factor * x


def _compose_affine(first: Maps, then: Maps) -> Maps:
    return _affine(first[0], *then[:2]), first[1] * then[1]


def _floored(x: Array, offset: Array, factor: Array, floor: Array) -> Array:
    """For factors >= 0 and finite floors."""
    return larger(offset + factor * x, floor)


def _slack(x: Array, own: Array, behind: Array, ahead: Array) -> Array:
    """1 - behind / pivot, where pivot = own + behind + ahead x.

    In reverse, these are the pivots of the matrix with rows (-behind, own + behind + ahead, -ahead).
    Nothing is subtracted, so they keep their digits however large the weights are.
    """
    kept = own + ahead * x
    return kept / (kept + behind)


def _compose_ratios(first: Maps, then: Maps) -> Maps:
    """Of maps (a x + b) / (c x + d), which compose as matrices. The scaling keeps them in range."""
    (a, b, c, d), (p, q, r, s) = first, then
    product = p * a + q * c, p * b + q * d, r * a + s * c, r * b + s * d
    return tuple(entry / (product[2] + product[3]) for entry in product)


AFFINE = Family(_affine, _compose_affine)
FLOORED = Family(_floored, lambda first, then: (*_compose_affine(first, then), _floored(first[2], *then)))
SLACK = Family(
    _slack,
    _compose_ratios,
    widen=lambda own, behind, ahead: (ahead, own, ahead, own + behind),
    at_zero=lambda a, b, c, d: b / d,
)


def previous(x: Array, reverse: bool = False) -> Array:
    """Each row's predecessor, and zero for the row that has none."""
    rows, edges = x.reshape(x.shape[0] * x.shape[1], -1), (-1, 1, 0) if reverse else (1, -1, 0)
    return lax.pad(rows, jnp.zeros((), x.dtype), [edges, (0, 0, 0)]).reshape(x.shape)


def _linear(offset: Array, factor: Array, reverse: bool) -> Array:
    """The affine recurrence, in the form that JAX can transpose."""
    return lax.custom_linear_solve(
        lambda x: x - factor * previous(x, reverse),
        offset,
        solve=lambda _, known: recur(AFFINE, known, factor, reverse=reverse),
        transpose_solve=lambda _, known: recur(
            AFFINE, known, previous(factor, not reverse), reverse=not reverse
        ),
    )


def _tangent(
    arrays: Maps, tangents: Sequence[Any], *, family: Family, maps: Callable[..., Maps], reverse: bool
) -> tuple[Array, Array]:
    """A row's tangent is that of its own map, plus the map's slope times the previous row's tangent."""
    x = recur(family, *arrays, maps=maps, reverse=reverse)
    before, moving = previous(x, reverse), {i: dx for i, dx in enumerate(tangents) if type(dx) is not ad.Zero}

    def applied(before: Array, moved: dict[int, Array]) -> Array:
        return family.apply(before, *maps(*(moved.get(i, array) for i, array in enumerate(arrays))))

    _, source = jax.jvp(lambda moved: applied(before, moved), ({i: arrays[i] for i in moving},), (moving,))
    _, slope = jax.jvp(lambda before: applied(before, {}), (before,), (jnp.ones_like(x),))
    return x, _linear(source, slope, reverse)


ad.primitive_jvps[_recur_p] = _tangent
