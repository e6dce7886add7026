"""The one optimiser and the one outer loop. CEV and the surface each supply a problem.

The loop is in NumPy because the pricer is far quicker in an eager call than under jit, and because a
compiled step would compile again for each number of unknowns.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

MOST_STEPS = 100
_MOST_ROUNDS = 15
_LONGEST_STEP = 1.0  # prices are far from linear once a volatility changes by a factor of e
_SHORTEST_STEP = 1e-9
_POOR, _GOOD = 0.01, 0.7  # shares of the predicted gain


# A problem is one or more fits, known by number. It has `first_damping`, a share of the Hessian's trace,
# and `linearise(parameters, must_price=False)`, which gives a point for each fit from one pricing, with:
#   parameters, and moved(step): the parameters after a step
#   is_settled: whether the minimum is closer than matters
#   normal_equations: the gradient and the Gauss-Newton Hessian
#   gain(tried): how much lower the loss is at another point
#   following(tried, is_accepted): the point to go on from, and whether it is the minimum
Point = Any


class Outcome(NamedTuple):
    """Where an optimiser stopped."""

    at: Point
    converged: bool
    steps: int


Outcomes = dict[int, Outcome]
Minimiser = Callable[[Any, Mapping[int, np.ndarray]], Outcomes]


class _Search:
    """Levenberg-Marquardt for one fit."""

    def __init__(self, start: Point, damping: float) -> None:
        self.best, self.converged, self.steps = start, start.is_settled, 0
        self._damping = damping * max(float(np.trace(start.normal_equations[1])), 1e-12)
        self._propose(np.inf)

    @property
    def is_over(self) -> bool:
        return self.converged or not abs(self.step).max() > _SHORTEST_STEP

    def learn(self, tried: Point) -> None:
        share = self.best.gain(tried) / self._predicted
        is_accepted, self.steps = share > _POOR, self.steps + 1
        # Trials are dear, so the damping adapts fast.
        self._damping *= 0.1 if share > _GOOD else 1 if is_accepted else 5
        self.best, self.converged = self.best.following(tried, is_accepted)
        if not self.converged:
            self._propose(np.inf if is_accepted else abs(self.step).max() / 2)

    def _propose(self, longest: float) -> None:
        gradient, hessian = self.best.normal_equations
        while True:
            damped = hessian.copy()
            damped.flat[:: len(damped) + 1] += self._damping
            _, step, failure = dposv(damped.T, -gradient, overwrite_a=True)
            # Scaling the whole step would hold every parameter back for the sake of a few.
            self.step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            if not (failure or abs(self.step).max() > longest) or np.isinf(self._damping):
                break
            self._damping *= 5
        kept = self.step @ step / max(step @ step, 1e-300)
        self._predicted = max(kept * step @ (self._damping * step - gradient) / 2, 1e-300)


def least_squares(problem: Any, starts: Mapping[int, np.ndarray], most_steps: int = MOST_STEPS) -> Outcomes:
    """Minimise each of the fits in `starts`. All that are unfinished share each pricing."""
    firsts = problem.linearise(starts, must_price=True)
    searches = {fit: _Search(first, problem.first_damping) for fit, first in firsts.items()}
    for _ in range(most_steps):
        if not (trials := {fit: x.best.moved(x.step) for fit, x in searches.items() if not x.is_over}):
            break
        for fit, tried in problem.linearise(trials).items():
            searches[fit].learn(tried)
    return {fit: Outcome(search.best, search.converged, search.steps) for fit, search in searches.items()}


def parameters_of(outcomes: Outcomes) -> dict[int, np.ndarray]:
    return {fit: outcome.at.parameters for fit, outcome in outcomes.items()}


def resume(minimise: Minimiser, problem: Any, outcomes: Outcomes, starts: Any = None) -> Outcomes:
    """The outcomes after minimising again, by default from where they ended, with the steps added up."""
    later = minimise(problem, parameters_of(outcomes) if starts is None else starts)
    return outcomes | {fit: new._replace(steps=outcomes[fit].steps + new.steps) for fit, new in later.items()}


def in_rounds(
    minimise: Minimiser, refine: Callable[[Any, Outcomes], Any], problem: Any, outcomes: Outcomes
) -> tuple[Any, Outcomes]:
    """Refine what the problem holds fixed and minimise again, until `refine` gives back the same problem."""
    for _ in range(_MOST_ROUNDS):
        if (refined := refine(problem, outcomes)) is problem:
            return problem, outcomes
        problem, outcomes = refined, resume(minimise, refined, outcomes)
        if not any(outcome.converged for outcome in outcomes.values()):
            break
    return problem, {fit: outcome._replace(converged=False) for fit, outcome in outcomes.items()}
