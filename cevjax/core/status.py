"""Per-contract outcome codes. Results hold them as integer arrays."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray


class _Code(IntEnum):
    @classmethod
    def labels(cls, codes: ArrayLike) -> NDArray[np.str_]:
        """The lower-case name of each code in an array."""
        return np.array([member.name.lower() for member in cls])[np.asarray(codes)]


class Status(_Code):
    """How a contract fared. With any code but `OK`, its numbers are NaN."""

    OK = 0
    INVALID_INPUT = 1
    OUTSIDE_DOMAIN = 2
    NOT_CONVERGED = 3
    BELOW_LOWER_BOUND = 4
    ABOVE_UPPER_BOUND = 5
    AT_INTRINSIC = 6
    NEEDS_FLOAT64 = 7

    @property
    def message(self) -> str:
        """The cause in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "ok",
    Status.INVALID_INPUT: "an input or a local volatility is NaN, infinite or outside its supported range",
    Status.OUTSIDE_DOMAIN: "outside the domain of the chosen method; the default method prices it",
    Status.NOT_CONVERGED: "the solver did not converge",
    Status.BELOW_LOWER_BOUND: "the price is below the lower bound, the value at zero volatility",
    Status.ABOVE_UPPER_BOUND: "the price is above the upper bound, which no supported volatility exceeds",
    Status.AT_INTRINSIC: "the price is at intrinsic value, so the volatility is undetermined",
    Status.NEEDS_FLOAT64: "this contract needs float64; set jax_enable_x64",
}


class MethodUsed(_Code):
    """Which method produced a contract's numbers."""

    NONE = 0
    LIMIT = 1
    CLOSED_FORM = 2
    MOVING_GRID = 3
    FIXED_GRID = 4
    SHARED = 5
    DCU = 6
    DCSL = 7
    BOUNDARY_INTEGRAL = 8
