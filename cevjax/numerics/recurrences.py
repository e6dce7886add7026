"""The three recurrences of a tridiagonal solve with a floor, along the first axis.

A CPU runs through the rows in one kernel. An accelerator composes the rows' maps pairwise, in a
logarithmic number of whole-array steps. The derivatives of all three are linear recurrences.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from cevjax.numerics.elementary import larger
from cevjax.numerics.fusion import as_one_kernel

Maps = tuple[Array, ...]


def previous(x: Array, reverse: bool = False) -> Array:
    """Each row's predecessor, and zero for the row that has none."""
    edges = (-1, 1, 0) if reverse else (1, -1, 0)
    return lax.pad(x, jnp.zeros((), x.dtype), [edges] + [(0, 0, 0)] * (x.ndim - 1))


def by_rows(apply: Callable[..., Array], maps: Maps, reverse: bool) -> Array:
    """x[i] = apply(x[i - 1], *maps[i]), starting from zero."""

    def loop(rows: Array) -> Array:
        start = jnp.zeros_like(rows[0, 0])
        return lax.scan(lambda x, row: (apply(x, *row),) * 2, start, rows, reverse=reverse)[1]

    return as_one_kernel(loop, jnp.stack(maps, axis=1))


def by_halves(apply: Callable[..., Array], compose: Callable[..., Maps], maps: Maps, reverse: bool) -> Array:
    """The same as `by_rows`, given how two maps compose."""
    composed = lax.associative_scan(lambda first, then: compose(*first, *then), maps, reverse=reverse)
    return apply(jnp.zeros_like(maps[0]), *composed)


def _affine(x: Array, offset: Array, factor: Array) -> Array:
    return offset + factor * x


def _compose_affine(offset: Array, factor: Array, *then: Array) -> Maps:
    return _affine(offset, *then), factor * then[1]


@partial(jax.jit, static_argnames="reverse")
def _linear(offset: Array, factor: Array, reverse: bool) -> Array:
    return lax.platform_dependent(
        (offset, factor),
        cpu=partial(by_rows, _affine, reverse=reverse),
        default=partial(by_halves, _affine, _compose_affine, reverse=reverse),
    )


def linear(offset: Array, factor: Array, reverse: bool = False) -> Array:
    """x[i] = offset[i] + factor[i] x[i - 1], or with x[i + 1] if `reverse`."""
    return lax.custom_linear_solve(
        lambda x: x - factor * previous(x, reverse),
        offset,
        solve=lambda _, known: _linear(known, factor, reverse),
        transpose_solve=lambda _, known: _linear(known, previous(factor, not reverse), not reverse),
    )


def _floored(x: Array, offset: Array, factor: Array, floor: Array) -> Array:
    return larger(offset + factor * x, floor)


def _compose_floored(offset: Array, factor: Array, floor: Array, *then: Array) -> Maps:
    return *_compose_affine(offset, factor, *then[:2]), _floored(floor, *then)


@jax.custom_jvp
@jax.jit
def floored(offset: Array, factor: Array, floor: Array) -> Array:
    """x[i] = max(offset[i] + factor[i] x[i - 1], floor[i]), for factors >= 0 and finite floors."""
    return lax.platform_dependent(
        (offset, factor, floor),
        cpu=partial(by_rows, _floored, reverse=False),
        default=partial(by_halves, _floored, _compose_floored, reverse=False),
    )


@floored.defjvp
def _floored_tangent(values: Maps, tangents: Maps) -> tuple[Array, Array]:
    (_, factor, floor), (d_offset, d_factor, d_floor) = values, tangents
    x = floored(*values)
    is_free = values[0] + factor * previous(x) >= floor
    source = jnp.where(is_free, d_offset + d_factor * previous(x), d_floor)
    return x, linear(source, jnp.where(is_free, factor, 0.0))


def _slack(x: Array, own: Array, behind: Array, ahead: Array) -> Array:
    kept = own + ahead * x
    return kept / (kept + behind)


def _slack_by_halves(maps: Maps) -> Array:
    """Each map is a ratio of two linear functions, so they compose as matrices."""

    def compose(a: Array, b: Array, c: Array, d: Array, *then: Array) -> Maps:
        p, q, r, s = then
        product = p * a + q * c, p * b + q * d, r * a + s * c, r * b + s * d
        return tuple(entry / (product[2] + product[3]) for entry in product)

    own, behind, ahead = maps
    return by_halves(lambda _, a, b, c, d: b / d, compose, (ahead, own, ahead, own + behind), reverse=True)


@jax.custom_jvp
@jax.jit
def slack(own: Array, behind: Array, ahead: Array) -> Array:
    """x[i] = 1 - behind[i] / pivot[i], where pivot[i] = own[i] + behind[i] + ahead[i] x[i + 1].

    These are the pivots of the matrix with rows (-behind, own + behind + ahead, -ahead), eliminated from
    the last row up. Nothing is subtracted, so they keep their digits however large the weights are.
    """
    return lax.platform_dependent(
        (own, behind, ahead), cpu=partial(by_rows, _slack, reverse=True), default=_slack_by_halves
    )


@slack.defjvp
def _slack_tangent(values: Maps, tangents: Maps) -> tuple[Array, Array]:
    (own, behind, ahead), (d_own, d_behind, d_ahead) = values, tangents
    x = slack(*values)
    following = previous(x, reverse=True)
    inverse = 1 / (own + behind + ahead * following)
    source = inverse * (behind * inverse * (d_own + d_ahead * following) - x * d_behind)
    return x, linear(source, behind * inverse * ahead * inverse, reverse=True)
