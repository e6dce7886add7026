"""DCU and DCSL: their settings, their domain and their time stepping."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self, get_args

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

from cevjax.core.fields import Field, float64_enabled
from cevjax.core.status import MethodUsed
from cevjax.methods.cev.paper.grid import RefinedGrid
from cevjax.methods.cev.paper.readout import at_spot, checks
from cevjax.methods.cev.paper.system import Closure, FrontFixedPut
from cevjax.methods.cev.paper.trace import Trace, single_put
from cevjax.methods.cev.unit_put import UnitPut, UnitPutMethod, UnitValue
from cevjax.methods.method import Tuning
from cevjax.models.cev import CEV
from cevjax.numerics.rk4 import RK4
from cevjax.numerics.sensitivity import solve_with_sensitivities, weighted_norm
from cevjax.numerics.stepping import Outcome, march
from cevjax.option import Option

# As fractions of the maturity. Without a smallest step, a blown-up solve would use up max_steps.
_FIRST_STEP, _SMALLEST_STEP = 1e-8, 1e-13
# Diffrax's Dopri5 estimates 2/3 of the error that the paper's classic weights do.
_ERROR_WEIGHT = 2 / 3
_SLOPE_WEIGHT = 0.1  # of the error in a derivative of the state
# The error norm runs over u and w, and `numerics.fusion` takes no reduction of 4,096 numbers.
_MOST_FUSED_NODES = 2000


class _PaperScheme(UnitPutMethod):
    """What DCU and DCSL share: everything but the grid."""

    h: float = eqx.field(static=True, default=0.03)
    gammas: Sequence[float] = eqx.field(static=True, default=(1, 2, 3, 4))
    tol: float = eqx.field(static=True, default=1e-6)
    safety: float = eqx.field(static=True, default=0.9)
    _: dataclasses.KW_ONLY
    x_max: float = eqx.field(static=True, default=3.0)
    closure: Closure = eqx.field(static=True, default="combined")
    rk4_steps: int | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=250_000)

    _splits: ClassVar[int]

    def __post_init__(self) -> None:
        if not np.iterable(self.gammas):
            raise ValueError(f"gammas must be four increasing positive numbers, got {self.gammas!r}")
        if self.closure not in get_args(Closure):
            raise ValueError(f"closure must be one of {get_args(Closure)}, got {self.closure!r}")
        self.h = _positive("h", self.h)
        self.gammas = tuple(_positive("gammas", gamma) for gamma in self.gammas)
        self.tol = _positive("tol", self.tol)
        self.safety = _positive("safety", self.safety)
        self.x_max = _positive("x_max", self.x_max)
        self.rk4_steps = None if self.rk4_steps is None else _count("rk4_steps", self.rk4_steps)
        self.max_steps = _count("max_steps", self.max_steps)
        if self.safety > 1:
            raise ValueError(f"safety must be at most 1, got {self.safety!r}")
        self._grid.check()

    @property
    def tuning(self) -> Tuning:
        # Step counts differ too much between contracts to share a loop, so the nodes are the vector axis.
        nodes = len(self._grid.nodes)
        return Tuning(
            lanes=1, bytes_per_lane=400 * nodes, fuses=nodes <= _MOST_FUSED_NODES, needs_float64=True
        )

    def covers_put(self, put: UnitPut) -> Field:
        return ~put.from_call & (put.rate > 0) & (put.dividend_yield == 0)

    def value_put(self, put: UnitPut) -> UnitValue:
        return jax.vmap(self._value_one)(put)

    def refined(self) -> Self:
        # The stable step goes with h^2.
        return dataclasses.replace(
            self,
            h=self.h / 2,
            tol=self.tol / 10,
            rk4_steps=self.rk4_steps and 4 * self.rk4_steps,
            max_steps=4 * self.max_steps,
        )

    def trace(self, option: Option, model: CEV) -> Trace:
        """Solve one contract, and return its steps, its boundary and the solution on the grid.

        It returns NumPy arrays whose lengths depend on the contract, so call it outside `jit`.

        Raises:
            ValueError: For a batch, or a contract outside the scheme's domain.
            RuntimeError: If the solve fails, with the cause.
        """
        with float64_enabled():
            put, is_plain = single_put(option, model)
            if not (is_plain and self.covers_put(put)):
                raise ValueError(
                    f"{type(self).__name__} covers only American puts under CEV with one rate, above zero, "
                    "and no dividend yield or cash dividend"
                )
            return self._trace(put, model.spot.item())

    def _trace(self, put: UnitPut, spot: float) -> Trace:
        system = FrontFixedPut(put, self._grid, self.closure)
        solution = eqx.filter_jit(self._march)(system, system.at_expiry(), keep_steps=True)
        assert solution.ts is not None and solution.ys is not None
        (_, times), ((state,), boundary) = solution.ts, solution.ys
        for passed, reason in checks(system, state, Outcome.of(solution)):
            if not passed:
                raise RuntimeError(f"{type(self).__name__} failed: {reason}")
        accepted = int(solution.stats["num_accepted_steps"])
        times = np.asarray(times)[:accepted] * float(put.maturity)
        u, w = np.pad(state, ((0, 0), (0, 1)))
        return Trace(
            times=times,
            step_sizes=np.diff(times, prepend=0.0),
            boundary=np.asarray(boundary)[:accepted] * spot,
            rejected_steps=int(solution.stats["num_rejected_steps"]),
            x=self._grid.nodes,
            u=u,
            w=w,
        )

    @property
    def _grid(self) -> RefinedGrid:
        return RefinedGrid(self.h, self.x_max, self._splits, tuple(self.gammas))

    def _march(self, system: Any, state: Any, keep_steps: bool = False) -> diffrax.Solution:
        """Its `ys` holds the last state, then s_f at every accepted step if `keep_steps`."""
        saved = [diffrax.SubSaveAt(t1=True)]
        if keep_steps:
            saved.append(diffrax.SubSaveAt(steps=True, fn=lambda t, state, args: system.boundary(state)))
        stepping: dict[str, Any]
        if self.rk4_steps is None:
            controller = diffrax.PIDController(
                rtol=0.0,
                atol=_ERROR_WEIGHT * self.tol,
                norm=partial(weighted_norm, optx.max_norm, _SLOPE_WEIGHT),
                safety=self.safety,
                dtmin=_SMALLEST_STEP,
                force_dtmin=False,
            )
            stepping = {"first_step": _FIRST_STEP, "controller": controller, "max_steps": self.max_steps}
        else:
            stepping = {
                "first_step": 1 / self.rk4_steps,
                "controller": diffrax.ConstantStepSize(),
                "max_steps": self.rk4_steps + 1,
                "solver": RK4(),
            }
        return march(system, state, 0.0, 1.0, saveat=diffrax.SaveAt(subs=saved), **stepping)

    def _integrate(self, system: Any, state: Any) -> tuple[Any, Outcome]:
        solution = self._march(system, state)
        assert solution.ys is not None
        return jax.tree.map(lambda saved: saved[0], solution.ys[0]), Outcome.of(solution)

    def _value_one(self, put: UnitPut) -> UnitValue:
        system = FrontFixedPut(put, self._grid, self.closure)
        state, outcome = solve_with_sensitivities(self._integrate, system, system.at_expiry())
        price, delta, gamma = at_spot(system, state)
        boundary = system.boundary(state)
        return UnitValue(
            price=price * put.spot,
            delta=delta,
            gamma=gamma / put.spot,
            boundary=boundary * put.spot,
            is_exercised=boundary >= 1,
            converged=jnp.stack([passed for passed, _ in checks(system, state, outcome)]).all(),
            accepted_steps=outcome.accepted_steps,
            rejected_steps=outcome.rejected_steps,
        )


class DCU(_PaperScheme):
    """The paper's compact scheme on a uniform grid.

    It takes the arguments of `DCSL`. Here `gammas` are whole numbers, by default (1, 2, 3, 4).
    """

    code: ClassVar[MethodUsed] = MethodUsed.DCU
    _splits: ClassVar[int] = 1


class DCSL(_PaperScheme):
    """The paper's compact scheme on a locally refined grid: eight cells of h / 4, then cells of h.

    It prices American puts with a positive rate and no dividends, on the grid x = ln(S / boundary).

    Args:
        h: The cell width in x.
        gammas: The boundary's speed is read at x = gammas * h. These must be four nodes, so
            multiples of 0.25 up to 2, or whole numbers. By default (0.5, 1, 1.5, 2).
        tol: The largest local error of a time step, in units of the spot.
        safety: The step controller's safety factor (the paper's rho), in (0, 1].
        x_max: Where the grid ends and the put is taken to be worthless.
        closure: The row for w_xx next to the boundary: the "combined" compact one, or the
            "one_sided" row with weights (14, -5, 4, -1).
        rk4_steps: Take this many equal steps of classical RK4 in place of adaptive Dormand-Prince
            ones, for convergence studies. `tol`, `safety` and `max_steps` then play no part.
        max_steps: Give up after this many adaptive steps, rejected ones included.
    """

    gammas: Sequence[float] = eqx.field(static=True, default=(0.5, 1, 1.5, 2))

    code: ClassVar[MethodUsed] = MethodUsed.DCSL
    _splits: ClassVar[int] = 4


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(value)


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)
