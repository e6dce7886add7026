"""Levenberg-Marquardt from Optimistix's trust region and damped Newton descent, stepped from outside.

The pricer is far quicker in a plain call than under jit, so Optimistix never sees it: the caller
evaluates each trial. What is compiled depends only on the number of unknowns.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import lineax as lx
import numpy as np
import optimistix as optx

MOST_STEPS = 100
_LONGEST_STEP = 1.0  # prices are far from linear once a volatility changes by a factor of e
_SHORTEST_STEP = 1e-9


class Quadratic(NamedTuple):
    """A loss near a point, with the Gauss-Newton Hessian."""

    point: np.ndarray
    loss: Any
    gradient: np.ndarray
    hessian: np.ndarray

    def info(self) -> Any:
        hessian = lx.MatrixLinearOperator(self.hessian, lx.positive_semidefinite_tag)
        return optx.FunctionInfo.EvalGradHessian(self.loss, self.gradient, hessian)


@cache
def _search() -> Any:
    # Trials are dear, so the damping adapts faster than by default.
    with jax.ensure_compile_time_eval():
        return optx.ClassicalTrustRegion(high_cutoff=0.7, high_constant=10.0, low_constant=0.2)


@jax.jit
def _judge(here: Quadratic, trial: Any, loss: Any, state: Any) -> tuple[Any, Any, Any]:
    step_size, accepts, _, state = _search().step(
        False, here.point, trial, here.info(), optx.FunctionInfo.Eval(loss), state
    )
    return step_size, accepts, state


@jax.jit
def _descend(here: Quadratic, step_size: Any) -> Any:
    descent: Any = optx.DampedNewtonDescent()
    state = descent.query(here.point, here.info(), descent.init(here.point, here.info()))
    return descent.step(step_size, state)[0]


class LevenbergMarquardt:
    """Evaluate the loss at `trial`, or near it, and call `accepts`; if it does, call `move_to`.

    Args:
        damping: The first, as a share of the Hessian's trace.
    """

    def __init__(self, start: Quadratic, damping: float) -> None:
        self._scale = 1 / (damping * max(float(np.trace(start.hessian)), 1e-12))
        self._step_size = np.ones(())
        self._state = jax.device_get(_search().init(start.point, None))
        self.move_to(start)

    @property
    def is_stuck(self) -> bool:
        """Whether the steps have shrunk to nothing."""
        return not self._distance(self.trial) > _SHORTEST_STEP

    def move_to(self, here: Quadratic) -> None:
        self._here = Quadratic(here.point, *(self._scale * np.asarray(part) for part in here[1:]))
        self._propose()

    def accepts(self, point: np.ndarray, loss: float) -> bool:
        """Whether the loss fell enough. If not, `trial` moves closer."""
        if self._learn(point, loss):
            return True
        self._propose()
        # A little more damping hardly moves the trial, so raise it until the step has halved.
        while self._distance(self.trial) > max(self._distance(point) / 2, _SHORTEST_STEP):
            self._learn(self.trial, np.inf)
            self._propose()
        return False

    def _learn(self, point: np.ndarray, loss: float) -> bool:
        scaled = np.asarray(self._scale * loss)
        self._step_size, accepts, self._state = jax.device_get(_judge(self._here, point, scaled, self._state))
        return bool(accepts and scaled <= self._here.loss)

    def _propose(self) -> None:
        step = np.asarray(_descend(self._here, self._step_size))
        self.trial = self._here.point + step / max(1.0, abs(step).max() / _LONGEST_STEP)

    def _distance(self, point: np.ndarray) -> float:
        return float(abs(point - self._here.point).max())
