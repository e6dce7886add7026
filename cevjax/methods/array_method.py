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

        It calls JAX through run(function, *arrays, rows=None), which gives the result's first `rows`.
        """

    @abstractmethod
    def pose(self, contracts: Contract, fixed: Any) -> tuple[Any, Any, Any]:
        """The first arguments of `mesh`, `sample` and `solve`. Only the second holds the model."""

    @abstractmethod
    def mesh(self, survey: Any) -> Any: ...

    @abstractmethod
    def blank_mesh(self, survey: Any) -> Any:
        """Of the same shapes, for compiling the later steps while that one compiles."""

    @abstractmethod
    def sample(self, with_model: Any, mesh: Any) -> Any: ...

    @abstractmethod
    def solve(self, posed: Any, sampled: Any) -> Value: ...

    @abstractmethod
    def sample_count(self, fixed: Any) -> int:
        """How many numbers `sample` gives for a lane."""

    def value(self, contracts: Contract) -> Value:
        fixed = self.outline(lax.stop_gradient(contracts), run_in_program)
        survey, with_model, posed = self.pose(contracts, fixed)
        return self.solve(posed, self.sample(with_model, self.mesh(survey)))


def run_in_program(function: Callable[..., Any], *arrays: Any, rows: int | None = None) -> Any:
    return jax.tree.map(lambda x: x[:rows], function(*arrays))


def taken(arrays: Any, lanes: slice) -> Any:
    """Those lanes of arrays and contracts. A contract's leaves of length 1 are shared by all."""

    def of_leaf(leaf: Any) -> Any:
        if isinstance(leaf, Contract):
            return jax.tree.map(lambda x: x if len(x) == 1 else x[lanes], leaf)
        return leaf[..., lanes]

    return jax.tree.map(of_leaf, arrays, is_leaf=lambda leaf: isinstance(leaf, Contract))
