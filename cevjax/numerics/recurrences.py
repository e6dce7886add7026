"""The three recurrences of a tridiagonal solve with a floor, along the first axis.

A CPU runs through the rows in one kernel. An accelerator composes the rows' maps pairwise, in a
logarithmic number of whole-array steps. The derivatives of all three are linear recurrences.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cevjax.numerics.elementary import larger
from cevjax.numerics.fusion import with_all_arguments_used

Maps = tuple[Array, ...]


class Family(NamedTuple):
    """Maps of a number, given by a few coefficients, that make another such map when composed."""

    apply: Callable[..., Array]  # (x, *coefficients)
    compose: Callable[[Maps, Maps], Maps]  # (first, then)
    widen: Callable[..., Maps] = lambda *coefficients: coefficients  # to the form that `compose` takes
    at_zero: Callable[..., Array] | None = None  # of that form, if it differs


def by_rows(*maps: Array, family: Family, reverse: bool) -> Array:
    """x[i] = family.apply(x[i - 1], *maps[i]), starting from zero."""

    def loop(first: Array, *others: Array) -> Array:
        def advance(i: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, rows), row = carried, len(first) - 1 - i if reverse else i
            x = family.apply(x, *(lax.dynamic_index_in_dim(y, row, keepdims=False) for y in (rows, *others)))
            return x, lax.dynamic_update_index_in_dim(rows, x, row, 0)  # over the first map, which is spent

        return lax.fori_loop(np.uint32(0), np.uint32(len(first)), advance, (jnp.zeros_like(first[0]), first))[
            1
        ]

    # With an axis of length 1, XLA would copy each array to a layout that is the same in all but name.
    return with_all_arguments_used(loop, *(x.reshape(len(x), -1) for x in maps)).reshape(maps[0].shape)


def by_halves(*maps: Array, family: Family, reverse: bool) -> Array:
    """The same as `by_rows`."""
    composed = lax.associative_scan(family.compose, family.widen(*maps), reverse=reverse)
    return family.at_zero(*composed) if family.at_zero else family.apply(jnp.zeros_like(maps[0]), *composed)


# A primitive traces only its own platform's form, and leaves no branch in the program.
_recur_p = Primitive("cevjax_recur")


def _recur(family: Family, *maps: Array, reverse: bool = False) -> Array:
    return _recur_p.bind(*maps, family=family, reverse=reverse)


def _batch(maps: Sequence[Array], axes: Sequence[int | None], **settings: Any) -> tuple[Array, int]:
    moved = (
        x[:, None] if axis is None else jnp.moveaxis(x, axis, 1) for x, axis in zip(maps, axes, strict=True)
    )
    return _recur_p.bind(*jnp.broadcast_arrays(*moved), **settings), 1


_recur_p.def_impl(by_rows)
_recur_p.def_abstract_eval(lambda *maps, **_: maps[0])
mlir.register_lowering(_recur_p, mlir.lower_fun(by_halves, multiple_results=False))
mlir.register_lowering(_recur_p, mlir.lower_fun(by_rows, multiple_results=False), platform="cpu")
batching.primitive_batchers[_recur_p] = _batch


def _affine(x: Array, offset: Array, factor: Array) -> Array:
    return offset + factor * x


def _compose_affine(first: Maps, then: Maps) -> Maps:
    return _affine(first[0], *then[:2]), first[1] * then[1]


def _floored(x: Array, offset: Array, factor: Array, floor: Array) -> Array:
    return larger(offset + factor * x, floor)


def _slack(x: Array, own: Array, behind: Array, ahead: Array) -> Array:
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
    edges = (-1, 1, 0) if reverse else (1, -1, 0)
    return lax.pad(x, jnp.zeros((), x.dtype), [edges] + [(0, 0, 0)] * (x.ndim - 1))


def linear(offset: Array, factor: Array, reverse: bool = False) -> Array:
    """x[i] = offset[i] + factor[i] x[i - 1], or with x[i + 1] if `reverse`."""
    return lax.custom_linear_solve(
        lambda x: x - factor * previous(x, reverse),
        offset,
        solve=lambda _, known: _recur(AFFINE, known, factor, reverse=reverse),
        transpose_solve=lambda _, known: _recur(
            AFFINE, known, previous(factor, not reverse), reverse=not reverse
        ),
    )


def floored(offset: Array, factor: Array, floor: Array) -> Array:
    """x[i] = max(offset[i] + factor[i] x[i - 1], floor[i]), for factors >= 0 and finite floors."""
    return _recur(FLOORED, offset, factor, floor)


def slack(own: Array, behind: Array, ahead: Array) -> Array:
    """x[i] = 1 - behind[i] / pivot[i], where pivot[i] = own[i] + behind[i] + ahead[i] x[i + 1].

    These are the pivots of the matrix with rows (-behind, own + behind + ahead, -ahead), eliminated from
    the last row up. Nothing is subtracted, so they keep their digits however large the weights are.
    """
    return _recur(SLACK, own, behind, ahead, reverse=True)


def _tangent(maps: Maps, tangents: Sequence[Any], *, family: Family, reverse: bool) -> tuple[Array, Array]:
    """A row's tangent is that of its own map, plus the map's slope times the previous row's tangent."""
    x = _recur(family, *maps, reverse=reverse)
    before = previous(x, reverse)
    _, source = jax.jvp(
        partial(family.apply, before), tuple(maps), tuple(map(ad.instantiate_zeros, tangents))
    )
    _, slope = jax.jvp(lambda before: family.apply(before, *maps), (before,), (jnp.ones_like(x),))
    return x, linear(source, slope, reverse)


ad.primitive_jvps[_recur_p] = _tangent
