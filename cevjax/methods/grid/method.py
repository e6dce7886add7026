"""The method itself: three nested grids, extrapolated, and finer ones for a price that has not settled."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cevjax.core.fields import Field, array_module
from cevjax.core.status import MethodUsed, Status
from cevjax.methods.array_method import ArrayMethod, taken
from cevjax.methods.contract import Contract
from cevjax.methods.grid import problem
from cevjax.methods.grid.coefficients import Instants, Sampler, Table, tabulate
from cevjax.methods.grid.march import Equation, march
from cevjax.methods.grid.mesh import SKELETON, Mesh, Survey, mesh
from cevjax.methods.grid.nodes import Nodes
from cevjax.methods.grid.problem import LEAST_SHARE, Outline, Resolution
from cevjax.methods.grid.read import Reading, read
from cevjax.methods.method import Accuracy, Adjoint, Method, Tuning, Value, check_accuracy
from cevjax.numerics.elementary import clipped, larger
from cevjax.numerics.richardson import STEPS, error_bound, extrapolated


class _Stage(NamedTuple):
    resolution: Resolution
    lanes: int
    tolerance: float  # of the estimated error, over max(spot, strike)
    caution: float = 1.0  # the share of the tolerance that an extreme contract gets
    is_strict: bool = False  # the coarsest grid must confirm the other two
    # Events take many steps, and fewer nodes make up for that.
    with_dividends: Resolution | None = None  # under a volatility that does not vary in time
    with_jumps: Resolution | None = None  # under one that is piecewise constant


_STAGES = {
    "low": (
        _Stage(Resolution(160, 4), 32, 2e-4),
        _Stage(Resolution(480, 16, True), 4, 2e-4),
        _Stage(Resolution(2560, 128, True), 1, 2e-4),
    ),
    "standard": (
        _Stage(Resolution(320, 8), 32, 1e-5, 0.1, True, Resolution(160, 6), Resolution(240, 7)),
        _Stage(Resolution(640, 20, True), 4, 1e-5, 0.7, with_dividends=Resolution(480, 14, True)),
        _Stage(Resolution(5120, 64, True), 1, 2e-5),
    ),
    "high": (
        _Stage(Resolution(1280, 32), 8, 3e-7, is_strict=True, with_dividends=Resolution(640, 32)),
        _Stage(Resolution(2560, 128, True), 1, 1e-6),
        _Stage(Resolution(10240, 128, True), 1, 2e-5),
    ),
}
_BYTES_PER_NODE = 1000
_SPOTS = 32  # that one solve of a ladder is read at
_THETA_SPREAD = 3e-4  # over the three grids, in max(spot, strike) / T, besides a fifth of theta
_GAMMA_CHANGE = 0.02  # from the middle grid to the fine one, over gamma or over 1 / (spot x total volatility)


class _Problem(NamedTuple):
    """A chunk as arrays, with the lanes last."""

    unit: Array
    lifts: Array
    equation: Equation
    spots: Array  # on the first axis
    strike: Any
    is_call: Any
    regime: Array
    gamma_scale: Array
    is_convex: Any
    decays: Any  # an American option under constant coefficients cannot gain with time
    tolerance: Array


class _WithModel(eqx.Module):
    nodes: int = eqx.field(static=True)
    contracts: Contract
    unit: Array
    instants: Instants | None  # None leaves the sampling to the march


class _Sampled(NamedTuple):
    coefficients: Sampler | Table
    levels: Array  # of the fine grid's nodes, over the unit
    must_move: Array


class FixedGrid(ArrayMethod):
    """Finite differences for every contract and model.

    Three nested grids give an extrapolated price and a check of it. A contract that fails goes to finer ones.

    Args:
        accuracy: "low", "standard" or "high".
    """

    code: ClassVar[MethodUsed] = MethodUsed.FIXED_GRID

    accuracy: Accuracy = eqx.field(static=True, default="standard")
    _stage: int = eqx.field(static=True, default=0, repr=False)
    _refinement: int = eqx.field(static=True, default=1, repr=False)
    _adjoint: Adjoint | None = eqx.field(static=True, default=None, repr=False)
    _spots: int = eqx.field(static=True, default=1, repr=False)  # neighbouring lanes that share a solve

    def __check_init__(self) -> None:
        check_accuracy(self.accuracy)

    @property
    def _settings(self) -> _Stage:
        return _STAGES[self.accuracy][self._stage]

    @property
    def tuning(self) -> Tuning:
        stage = self._settings
        scratch = _BYTES_PER_NODE * stage.resolution.nodes * self._refinement
        lanes = stage.lanes if self._spots == 1 else stage.lanes // 2 * self._spots
        return Tuning(lanes, scratch, has_adjoint=self._spots == 1, reads_events=True, needs_float64=True)

    def stages(self, order: int = 0) -> tuple[Self, ...]:
        # A second derivative is the small difference of two large terms, one of them from the boundary.
        first = int(order > 1 and self.accuracy == "standard")
        return tuple(dataclasses.replace(self, _stage=i) for i in range(first, len(_STAGES[self.accuracy])))

    def refined(self) -> Self:
        return dataclasses.replace(self, _refinement=2 * self._refinement)

    def reversible(self, adjoint: Adjoint) -> Self:
        return dataclasses.replace(self, _adjoint=adjoint)

    def for_ladders(self) -> tuple[Method, int] | None:
        return (dataclasses.replace(self, _spots=_SPOTS), _SPOTS) if self._stage == 0 else None

    def covers(self, contracts: Contract) -> Field:
        return contracts.maturity > 0

    def effort(self, contracts: Contract) -> Field:
        """Contracts with the same events have about as many blocks."""
        maturity, xp = contracts.maturity, array_module(contracts.maturity)
        times = xp.concatenate([contracts.payments.times, contracts.exercise_times, contracts.jump_times], -1)
        return (times < maturity[..., None]).sum(axis=-1).astype(maturity.dtype) + maturity / (1 + maturity)

    def _resolution(self, contracts: Contract) -> Resolution:
        stage, model = self._settings, contracts.model
        if contracts.is_steady:
            fewer = stage.with_dividends if model.dividends.times.shape[-1] and self._spots == 1 else None
        else:
            fewer = stage.with_jumps if model.is_piecewise_constant else None
        return fewer or stage.resolution

    def _solved(self, contracts: Contract) -> tuple[Contract, Any]:
        """The lanes that are solved, and the spots of each."""
        spots = contracts.model.spot.reshape(-1, self._spots).T
        return taken(contracts, slice(None, None, self._spots)) if self._spots > 1 else contracts, spots

    def outline(self, contracts: Contract, run: Callable[..., Any]) -> Outline:
        (nodes, blocks, is_general), n = self._resolution(contracts), self._refinement
        return problem.outline(*self._solved(contracts), Resolution(n * nodes, n * blocks, is_general), run)

    def pose(self, contracts: Contract, fixed: Outline) -> tuple[Survey, _WithModel, _Problem]:
        stage, survey, xp = self._settings, fixed.survey, array_module(fixed.unit)
        # With so few nodes the coarsest grid's own error is most of the estimate.
        is_lean = stage.is_strict and self._resolution(contracts) == stage.with_dividends
        tolerance = stage.tolerance * (2 if is_lean else 1) * xp.where(survey.is_extreme, stage.caution, 1.0)
        (contracts, spots), unit, lifts = self._solved(contracts), fixed.unit, fixed.lifts
        contracts = contracts.lifted(lifts[0])
        equation, instants = problem.equation(contracts, fixed)
        regime = xp.broadcast_to(xp.asarray(contracts.model.regime).astype(np.int32), unit.shape)
        terms = contracts.option.strike, contracts.option.is_call, regime
        # A fitted surface's own gamma is too jagged to check, and its prices would pay for every retry.
        is_jagged = contracts.model.is_piecewise_constant & ~contracts.option.is_bermudan
        gamma_scale = xp.where(is_jagged, 1e30, 1 / xp.maximum(survey.total_volatility, 1e-30))
        is_convex = ~contracts.has_dividends & (not contracts.has_drift)
        has_jumps = (contracts.jump_times < contracts.maturity[:, None]).any(axis=1)
        decays = contracts.option.is_american & contracts.is_steady & ~contracts.has_dividends & ~has_jumps
        posed = _Problem(unit, lifts, equation, spots, *terms, gamma_scale, is_convex, decays, tolerance)
        return survey, _WithModel(fixed.nodes, contracts, unit, instants), posed

    def mesh(self, survey: Survey) -> Mesh:
        return mesh(survey)

    def blank_mesh(self, survey: Survey) -> Mesh:
        return Mesh._make([*(np.ones((n, len(survey.shift))) for n in (SKELETON, 2)), survey.shift > 0])

    def sample(self, with_model: _WithModel, mesh: Mesh) -> _Sampled:
        contracts, unit, instants = with_model.contracts, with_model.unit[None], with_model.instants
        levels = mesh.levels(with_model.nodes)
        reachable = unit * clipped(levels, mesh.reach[:1], mesh.reach[1:])
        sampler = Sampler(contracts, unit * levels if contracts.has_drift else None, reachable)
        return _Sampled(sampler if instants is None else tabulate(sampler, instants), levels, mesh.must_move)

    def sample_count(self, fixed: Outline) -> int:
        return (fixed.rows or 0) * fixed.nodes

    def read(self, posed: _Problem, sampled: _Sampled) -> tuple[Reading, Array]:
        unit, lifts, levels = lax.stop_gradient((posed.unit, posed.lifts, sampled.levels))
        equation = posed.equation._replace(coefficients=sampled.coefficients)
        spots = (posed.spots + lifts[:1]) / unit[None]
        nodes = Nodes.of(levels, posed.is_call, (posed.strike + lifts[1]) / unit)
        is_date = (equation.blocks.is_date & (equation.blocks.times[:, 0] == 0)).any(axis=0)
        state = march(nodes, equation, self._adjoint is not None)
        return read(nodes, equation, state, spots, posed.regime, is_date), is_date

    def solve(self, posed: _Problem, sampled: _Sampled) -> Value:
        if self._adjoint == "coefficients":
            (_, *rates), generator = posed.equation.blocks[:3], posed.equation.generator
            posed = lax.stop_gradient(posed)
            blocks = posed.equation.blocks._replace(rate=rates[0], dividend_yield=rates[1])
            posed = posed._replace(equation=posed.equation._replace(blocks=blocks, generator=generator))
        (reading, is_date), equation = self.read(posed, sampled), posed.equation
        unit, boundary = lax.stop_gradient(posed.unit)[None], reading.boundary
        spot, strike, is_date = posed.spots, posed.strike[None], is_date[None]
        # Gamma jumps at the boundary, so grids that put the spot on different sides cannot be combined.
        agree = is_date | (reading.is_exercised[0] == reading.is_exercised[1])
        price, delta, gamma, theta = (jnp.where(agree, extrapolated(x[0], x[1]), x[0]) for x in reading[:4])
        price, gamma, theta = unit * price, gamma / unit, unit * theta

        size = larger(larger(spot, strike), 1e-30)
        error = unit * error_bound(reading.price, self._settings.is_strict)
        is_settled = error <= posed.tolerance[None] * size
        if not self._settings.resolution.is_general:
            is_settled &= ~sampled.must_move[None]
        # A price can settle while a sharp gamma has not. That gamma is NaN, which fails whoever wants it.
        is_rough = ~(reading.is_exercised[0] | reading.is_beside_boundary.any(axis=0)) | is_date
        scale = larger(abs(reading.gamma[0]), posed.gamma_scale[None])
        is_rough &= abs(reading.gamma[0] - reading.gamma[1]) > _GAMMA_CHANGE * scale
        gamma = jnp.where(is_rough & (self._stage < len(_STAGES[self.accuracy]) - 1), jnp.nan, gamma)
        if self._stage == 0:  # the next is cheap, so a rough gamma or theta fails the price too
            spread = unit * abs(jnp.diff(reading.theta, axis=0)).sum(axis=0) * equation.maturity[None]
            allowed = _THETA_SPREAD * size + abs(theta) * equation.maturity[None] / 5
            is_settled &= ~is_rough & (~posed.decays[None] | reading.is_exercised[0] | (spread <= allowed))
        if self._spots > 1:  # only on a node is it known which side of the boundary a spot is on
            is_settled &= ~(reading.is_beside_boundary[0] | reading.is_beside_boundary[1])
        status = jnp.where(is_settled, int(Status.OK), int(Status.NOT_CONVERGED))
        # Only a volatility or a drift that is negative or NaN puts a NaN on the grid.
        status = jnp.where(jnp.isnan(price) & (self._spots == 1), int(Status.INVALID_INPUT), status)

        slope = jnp.where(posed.is_call, 1.0, -1.0)[None]
        payoff, may_exercise = slope * (spot - strike), equation.is_american[None] | is_date
        is_exercised = (reading.is_exercised[0] & ~is_date) | (may_exercise & (payoff > 0) & (price < payoff))
        is_lifted = spot < LEAST_SHARE * strike  # its cells are too small to show a curvature
        boundary = jnp.where(boundary > 0, unit[0] * boundary, jnp.where(posed.is_call, jnp.inf, 0.0))[None]
        steps = STEPS * equation.blocks.is_active.sum(axis=0, keepdims=True)
        value = Value(
            price=jnp.where(is_exercised, payoff, larger(price, 0)),
            delta=jnp.where(is_exercised, slope, slope * larger(slope * delta, 0)),
            gamma=jnp.where(is_exercised | is_lifted | (posed.is_convex[None] & (gamma < 0)), 0.0, gamma),
            theta=jnp.where(is_exercised | (posed.decays[None] & (theta > 0)), 0.0, theta),
            boundary=jnp.where(slope * (boundary - strike) > 0, boundary, strike),
            status=status,
            accepted_steps=steps,
            rejected_steps=0 * steps,
        )
        return Value(*(jnp.broadcast_to(x, spot.shape).T.ravel() for x in value))
