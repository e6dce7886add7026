"""Methods that turn contracts into plain arrays, and then solve those with no model in sight."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from cevjax.methods.contract import Contract
from cevjax.methods.method import Method, Value


class ArrayMethod(Method):
    """An eager call on a CPU takes its steps one at a time, so that one compiled `solve` serves every model.

    `outline` and `pose` then get many chunks at once, in NumPy. Arrays have their lanes last.
    """

    @abstractmethod
    def outline(self, contracts: Contract, run: Callable[..., Any]) -> Any:
        """The discretisation, which derivatives do not follow.

        It calls JAX through run(function, *arrays, settings=(), rows=None, like=None), which gives the first
        `rows` of function(*settings, *arrays). `like` has the result's shapes, for use while that compiles.
        """

    @abstractmethod
    def pose(self, contracts: Contract, fixed: Any) -> tuple[Any, Any]:
        """The arrays, and the part of the problem that still holds the model."""

    @abstractmethod
    def sample(self, with_model: Any) -> Any:
        """That part as arrays too."""

    @abstractmethod
    def solve(self, posed: Any, sampled: Any) -> Value: ...

    @abstractmethod
    def sample_count(self, fixed: Any) -> int:
        """How many numbers `sample` gives for all the lanes."""

    def value(self, contracts: Contract) -> Value:
        posed, with_model = self.pose(contracts, self.outline(lax.stop_gradient(contracts), run_in_program))
        return self.solve(posed, self.sample(with_model))


def run_in_program(
    function: Callable[..., Any],
    *arrays: Any,
    settings: tuple = (),
    rows: int | None = None,
    like: Any = None,
) -> Any:
    return jax.tree.map(lambda x: x[:rows], function(*settings, *arrays))


def taken(arrays: Any, lanes: slice) -> Any:
    """Those lanes of arrays and contracts. A contract's leaves of length 1 are shared by all."""

    def of_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Contract):
            return jax.tree.map(lambda x: x if len(x) == 1 else x[lanes], leaf)
        return leaf[..., lanes]

    return jax.tree.map(of_leaf, arrays, is_leaf=lambda leaf: isinstance(leaf, Contract))
