"""Where the nodes go, in y = log(S / spot) today.

Nodes concentrate at four critical points: the spot, the forward, the strike and the expiry boundary K r / q.
Each concentration reaches as far as the volatility can carry the process. The end nodes stand for zero and
infinity. The converged value does not depend on the mesh, so derivatives do not follow it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.fields import array_module
from cevjax.methods.grid.outlook import FAR, HORIZON, OUTRUN, Outlook
from cevjax.numerics.elementary import clipped, larger, smaller
from cevjax.numerics.meshes import equidistributed, subdivided
from cevjax.numerics.tables import accumulated, in_order, rise

SURVEYED = 0.015 * np.sinh(np.linspace(-8.4, 8.4, 33))  # the y at which the mesh is told the variance
HUGE = 1e30  # a volatility is not asked for past where it exceeds this
SKELETON = 40  # nodes that are placed one by one; every grid subdivides them
_LEAST_TOTAL_VOLATILITY = 1e-4  # finer cells would turn rounding errors into gamma
_REACH = 5.0  # standard deviations from a critical point at which its concentration thins out
_WIDTH = 0.7  # of a concentration's middle, in standard deviations
_WEIGHTS = np.array([0.7, 0.3, 0.6, 0.4])  # of the critical points
_WEIGHTS_NEAR_ZERO = np.array([0.7, 0.3, 1.0, 0.1])
_SOON = 25.0  # an event is soon if this many times its time is less than the maturity
_SWEPT = 0.5  # the weight of the stretch over which the mesh moves
_LEAST_LEFT = np.array([0.03, 0.003])  # of the spot by its dividends: as a rule, and at worst
_USUAL_TOTAL_VOLATILITY, _USUAL_PAYOUT, _USUAL_INTEREST = 2.0, 0.2, 0.5  # over the life
_POINTS = np.arange(4)
# Where the density is tabulated about each critical point, staggered in case they coincide.
_TABLE = np.linspace(-1, 1, 32)[None] + _POINTS[:, None] / 64


class Survey(NamedTuple):
    """The last axis is the lanes."""

    outlook: Outlook
    variance: Array  # of returns over the life, at SURVEYED
    shift: Array  # how far the mesh has moved by the maturity
    path: Array  # of the spot against the mesh, as `drift_path` gives it
    span: Array  # the lowest and the highest spot that will be read

    @property
    def total_volatility(self) -> Array:
        return self.variance[len(SURVEYED) // 2] ** 0.5

    @property
    def is_extreme(self) -> Array:
        """Where coarse grids can agree by chance."""
        outlook, exp = self.outlook, array_module(self.span).exp
        is_volatile = self.total_volatility > _USUAL_TOTAL_VOLATILITY
        pays_much = outlook.fractions + outlook.cash * exp(-self.span[0]) > _USUAL_PAYOUT
        drifts, decays = (abs(x) * outlook.maturity > _USUAL_INTEREST for x in (outlook.drift, outlook.decay))
        return is_volatile | pays_much | drifts | decays


class Mesh(NamedTuple):
    """The same for every size of grid. The last axis is the lanes."""

    skeleton: Array  # from the end that is in the money
    reach: Array  # the lowest and the highest level at which the volatility counts; beyond, it is flat
    must_move: Array  # whether a mesh that stands still would be wrong

    def levels(self, nodes: int) -> Array:
        """Over the spot."""
        return jnp.exp(jax.vmap(partial(subdivided, parts=nodes // SKELETON), -1, -1)(self.skeleton))


class _Volatility(NamedTuple):
    """The total volatility over the life, from place to place."""

    logs: Array  # at SURVEYED
    low: Array  # the range in which it is not HUGE
    high: Array

    @classmethod
    def of(cls, variance: Array, maturity: Array) -> "_Volatility":
        is_huge = variance > maturity * HUGE**2
        low = jnp.where(is_huge[:-1] & (SURVEYED[:-1] < 0), SURVEYED[1:], -jnp.inf).max()
        high = jnp.where(is_huge[1:] & (SURVEYED[1:] > 0), SURVEYED[:-1], jnp.inf).min()
        return cls(jnp.log(larger(variance, _LEAST_TOTAL_VOLATILITY**2)) / 2, low, high)

    def log_at(self, y: Array) -> Array:
        return self.logs[0] + rise(y, jnp.asarray(SURVEYED), jnp.diff(self.logs))

    def near(self, y: Array) -> tuple[Array, Array, Array]:
        """Its log, the slope of that, and the depth in a high-volatility region.

        The process crosses such a region at once. The value is a straight line there, and all that matters
        happens at its edge.
        """
        y = clipped(y, self.low + 2e-3, self.high - 2e-3)
        below, above = self.log_at((y[None] + np.array([[-1e-3], [1e-3]])).ravel()).reshape(2, -1)
        middle, skew = (below + above) / 2, (above - below) / 2e-3
        return middle, skew, jnp.where(abs(skew) > 1, larger(middle + jnp.log(abs(skew)), 0), 0.0)

    def edge(self, y: Array) -> Array:
        """The edge of the high-volatility region that y is in, or else y."""
        _, skew, depth = (x[0] for x in self.near(y[None]))
        return jnp.where(depth > 0, clipped(y, self.low, self.high) - depth / skew, y)


def _density(survey: Survey, volatility: _Volatility) -> tuple[Array, Array, Array]:
    """A table of y, the density of nodes between its entries, and whether the mesh must move."""
    outlook, shift, (end, lowest, highest, reversion) = survey.outlook, survey.shift, survey.path
    drift, decay = outlook.drift * outlook.maturity, outlook.decay * outlook.maturity
    lowest, highest = smaller(lowest, 0) + survey.span[0], larger(highest, 0) + survey.span[1]
    # Cash weighs more once the spot has fallen, and may then take it close to zero.
    fallen = jnp.exp(smaller(3 * jnp.exp(volatility.logs[len(SURVEYED) // 2]) - lowest, 10))
    paid = outlook.fractions + outlook.cash * jnp.stack([1.3 + 0 * fallen, fallen])
    usual, worst = jnp.log(larger(1 - paid, _LEAST_LEFT))
    origin, is_near_zero = volatility.edge(jnp.zeros(())), ~jnp.isnan(outlook.near_zero)
    limit = jnp.where(is_near_zero, outlook.near_zero, outlook.limit)
    points = jnp.stack([origin, volatility.edge(origin + end + usual), outlook.strike - shift, limit])

    log_total, skew, depth = volatility.near(points)
    total, skew = jnp.exp(log_total), skew / (1 + depth**2)
    weights = jnp.where(is_near_zero, _WEIGHTS_NEAR_ZERO, _WEIGHTS) / (1 + depth)
    # Discounting and mean reversion shorten the horizon. So, at the spot, does an event that is due soon.
    for_event = jnp.where(_POINTS == 0, outlook.maturity / (_SOON * outlook.first_event), 0)
    shortening = larger(1 + 2 * larger(decay, 0) + reversion / 2, for_event)
    # A drift away from exercise leaves the premium only a thin layer.
    away = larger(-outlook.side * drift, 0)
    layers = jnp.where(outlook.is_american & (_POINTS == 3), _WIDTH * away / total**2, 0.0)
    widths = _WIDTH * lax.rsqrt(shortening / total**2 + 1 + skew**2 + layers**2)
    widths = larger(widths, _LEAST_TOTAL_VOLATILITY / 10)[:, None]

    stretch = jnp.exp(_TABLE * jnp.log(2 * FAR / widths))
    table = in_order((points[:, None] + widths * (stretch - 1 / stretch) / 2).ravel())
    middles = (table[1:] + table[:-1]) / 2
    per_total = jnp.exp(-volatility.log_at(middles))
    distance = accumulated(jnp.diff(table) * per_total)  # in standard deviations
    spans = jnp.concatenate([jnp.where(_POINTS < 2, origin + x, points) for x in (lowest + worst, highest)])
    low, high = rise(spans, table, jnp.diff(distance)).reshape(2, -1, 1)
    distance = (distance[None, 1:] + distance[None, :-1]) / 2
    beyond = larger(larger(low - distance, distance - high), 0) / _REACH
    densities = clipped(total[:, None] * per_total[None], 1 / 3, 3) * jnp.exp(-(beyond**4))
    densities *= weights[:, None] * lax.rsqrt(widths**2 + (middles[None] - points[:, None]) ** 2)
    # Whatever stays at one level, such as the edge of a high-volatility region, sweeps over a moving mesh.
    span = abs(shift) / 2 + widths[0]
    swept = _SWEPT * abs(shift) / span**2 / (1 + ((middles - origin + shift / 2) / span) ** 6)
    must_move = (abs(drift) > OUTRUN * smaller(total[0], total[1])) | (decay > HORIZON)
    return table, densities.sum(axis=0) + swept, must_move


def _of_lane(survey: Survey) -> Mesh:
    volatility = _Volatility.of(survey.variance, survey.outlook.maturity)
    table, density, must_move = _density(survey, volatility)
    skeleton = equidistributed(table, density, SKELETON)
    reach = jnp.stack([larger(volatility.low, skeleton[1]), smaller(volatility.high, skeleton[-2])])
    return Mesh(jnp.where(survey.outlook.side > 0, skeleton[::-1], skeleton), jnp.exp(reach), must_move)


def mesh(survey: Survey) -> Mesh:
    return jax.vmap(_of_lane, in_axes=-1, out_axes=-1)(survey)
