"""What a pricing method is, and what it returns."""

from abc import abstractmethod
from typing import ClassVar, Literal, NamedTuple, Self, get_args

import equinox as eqx
from jax import Array

from cevjax.core.fields import Field
from cevjax.core.status import MethodUsed
from cevjax.methods.contract import Contract

Accuracy = Literal["low", "standard", "high"]
Adjoint = Literal["coefficients", "everything"]  # the volatility, drift and rates; or times and levels too

PRICE_JUMP = 2e-5  # of max(spot, strike): the most that a price moves where the method or its grid changes


def check_accuracy(accuracy: str) -> None:
    if accuracy not in get_args(Accuracy):
        raise ValueError(f"accuracy is {accuracy!r}; expected one of {get_args(Accuracy)}")


class Value(NamedTuple):
    """A method's answer in currency, each field of shape (lanes,). `Solution` describes them.

    With the status NOT_CONVERGED a contract goes on to the next stage. Any other status is final.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    boundary: Array
    status: Array
    accepted_steps: Array
    rejected_steps: Array


class Implied(NamedTuple):
    """What a method that solves for sigma gives in place of a `Value`."""

    sigma: Array
    status: Array


class Tuning(NamedTuple):
    """What a method needs of the code that runs it."""

    lanes: int  # contracts per chunk on a CPU
    bytes_per_lane: int  # of scratch memory, which sizes a chunk on an accelerator
    is_cheap: bool = False  # an accelerator runs it on every contract, sooner than ask the host which are due
    fuses: bool = False  # the loop over chunks may go through `numerics.fusion`
    has_adjoint: bool = False  # `value` has reverse-mode derivatives besides forward ones
    reads_events: bool = False  # if not, `value` is given the contracts without dividends or exercise dates
    needs_float64: bool = False


class Method(eqx.Module):
    """A way to value contracts. Settings are static fields, so a method is hashable."""

    code: ClassVar[MethodUsed]

    __getattribute__ = object.__getattribute__  # Equinox's takes 0.1 ms to bind a method

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))  # Equinox's ignores static fields

    @property
    @abstractmethod
    def tuning(self) -> Tuning: ...

    @abstractmethod
    def covers(self, contracts: Contract) -> Field | None:
        """Which lanes are in the method's domain; None if no such model is. An eager call asks in NumPy."""

    @abstractmethod
    def value(self, contracts: Contract) -> Value | Implied:
        """Value a chunk that `covers` accepts.

        A lane's derivatives depend on that lane alone. Lanes may share their time steps, which moves a
        number within the method's tolerance, and then they fail together.
        """

    @abstractmethod
    def refined(self) -> Self:
        """The same method at a higher resolution, for the error estimate."""

    def rules_out(self, contracts: Contract) -> Field | bool:
        """Lanes that it cannot cover, whatever the NaNs among these NumPy values stand for.

        Under `jit` the traced values are NaN here, and a stage that rules out every lane is not compiled.
        """
        return False

    def stages(self, order: int = 0) -> tuple["Method", ...]:
        """The variants to try in turn, for derivatives of that order: cheap ones that may give up first."""
        return (self,)

    def reversible(self, adjoint: Adjoint) -> Self:
        """The variant for reverse mode, if the method has an adjoint."""
        return self

    def for_ladders(self) -> "tuple[Method, int] | None":
        """A variant in which each so many neighbouring lanes, alike but for the spot, share one solve."""
        return None

    def effort(self, contracts: Contract) -> Field | None:
        """A sort key, where a chunk costs what its hardest lane does. An eager call asks in NumPy."""
        return None
