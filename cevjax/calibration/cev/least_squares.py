"""Optimistix's Levenberg-Marquardt, stepped from outside.

The pricer is far quicker in a plain call than under jit, so the solver never sees it: each step gets
the linearisation at its own trial point, reduced to three rows. One small compilation serves any chain.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optimistix as optx
from jax import Array

from cevjax.calibration.cev.linearisation import Linearisation, Outcome
from cevjax.calibration.cev.objective import Coordinates, Objective

MOST_STEPS = 100
_LONGEST_STEP = 1.0  # prices are far from linear once the volatility changes by a factor of e
_SHORTEST_STEP = 1e-9
_JACOBIAN_NORM = 300.0  # the solver's first damping is 1, which this makes slight
_OPTIONS = {"jac": "bwd"}  # keeps the Jacobian in the solver's state as a plain matrix
_REFUSAL = np.full(3, 1e100), np.zeros((3, 2))  # a trial that the solver is sure to reject


@cache
def _solver() -> optx.LevenbergMarquardt:
    # Trials are dear, so the damping adapts faster than by default. Stopping is decided outside.
    search: Any = optx.ClassicalTrustRegion(high_cutoff=0.7, high_constant=10.0, low_constant=0.2)
    return eqx.tree_at(lambda solver: solver.search, optx.LevenbergMarquardt(rtol=0.0, atol=0.0), search)


def _linear_residuals(point: Array, linearisation: tuple[Array, Array, Array]) -> tuple[Array, None]:
    trial, residual, jacobian = linearisation
    return residual + jacobian @ (point - trial), None


@cache
def _first_state() -> Any:
    point, shape = np.zeros(2), jax.ShapeDtypeStruct((3,), np.float64)

    def start(point: Array) -> Any:
        return _solver().init(
            _linear_residuals, point, (point, *_REFUSAL), _OPTIONS, shape, None, frozenset()
        )

    _solver()
    return jax.device_get(jax.jit(start)(point))


@jax.jit
def _step(point: Array, state: Any, trial: Array, residual: Array, jacobian: Array) -> tuple[Array, Any]:
    # The trial may have been shortened or clipped since the solver proposed it.
    state = eqx.tree_at(lambda state: state.y_eval, state, trial)
    return _solver().step(
        _linear_residuals, point, (trial, residual, jacobian), _OPTIONS, state, frozenset()
    )[:2]


class _Search:
    """One fit's progress: the best point so far, and the parameters to try next."""

    def __init__(self, coordinates: Coordinates, first: Linearisation) -> None:
        self._coordinates, self._state = coordinates, _first_state()
        self._scale = _JACOBIAN_NORM / max(float(np.linalg.norm(coordinates.slopes(first.reduced[1]))), 1e-6)
        self.best, self.trial = first, first.parameters
        self.converged = self.is_stuck = False
        self.learn(first)

    def learn(self, tried: Linearisation) -> None:
        """Take in the linearisation at `trial`, and choose the next."""
        tried_length = self._length_to(tried.parameters)
        if self._advance(*(tried.reduced if np.isfinite(tried.loss) else _REFUSAL)):
            self.best = tried
            self.converged = tried.is_settled
            self._propose()
            return
        self.converged = self.best.is_within_noise
        self._propose()
        # A little more damping hardly moves the trial, so raise it until the step has halved.
        while self._length_to(self.trial) > max(tried_length / 2, _SHORTEST_STEP):
            self._advance(*_REFUSAL)
            self._propose()
        self.is_stuck = not self._length_to(self.trial) > _SHORTEST_STEP

    def _advance(self, residual: np.ndarray, jacobian: np.ndarray) -> bool:
        """Step the solver, and tell whether it accepted the trial."""
        point, trial = self._coordinates.of(self.best.parameters), self._coordinates.of(self.trial)
        scaled = self._scale * residual, self._scale * self._coordinates.slopes(jacobian)
        self._state = jax.device_get(_step(point, self._state, trial, *scaled)[1])
        return bool(self._state.num_steps_since_acceptance == 0)

    def _propose(self) -> None:
        point = self._coordinates.of(self.best.parameters)
        step = self._state.y_eval - point
        self.trial = self._coordinates.parameters(point + step / max(1.0, abs(step).max() / _LONGEST_STEP))

    def _length_to(self, parameters: np.ndarray) -> float:
        return float(abs(self._coordinates.of(parameters) - self._coordinates.of(self.best.parameters)).max())


def least_squares(
    objective: Objective, starts: Mapping[int, np.ndarray], most_steps: int = MOST_STEPS
) -> dict[int, Outcome]:
    """Minimise each of the fits in `starts`. All that are unfinished share each call of the pricer."""
    firsts = objective.linearise(starts, must_price=True)
    searches = {fit: _Search(objective.coordinates(fit), first) for fit, first in firsts.items()}
    steps = dict.fromkeys(searches, 0)
    for _ in range(most_steps):
        trials = {fit: s.trial for fit, s in searches.items() if not (s.converged or s.is_stuck)}
        if not trials:
            break
        for fit, tried in objective.linearise(trials).items():
            searches[fit].learn(tried)
            steps[fit] += 1
    return {fit: Outcome(search.best, search.converged, steps[fit]) for fit, search in searches.items()}
