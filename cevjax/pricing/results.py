"""What the verbs return."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from cevjax.core.display import Displayed, is_shown
from cevjax.core.status import MethodUsed, Status

if TYPE_CHECKING:
    import pandas as pd

_WORDS: dict[str, Any] = {"status": Status, "method": MethodUsed}


class _Result(Displayed):
    def _shown(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {
            name: np.asarray(_WORDS[name].labels(value)) if name in _WORDS and _is_code(value) else value
            for name, value in values.items()
            if value is not None
        }

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """One row a contract, with codes as words. A batch of several axes gets a level of index for each."""
        import pandas as pd

        columns = self._shown()
        if index is None and len(shape := np.shape(columns["status"])) > 1:
            index = pd.MultiIndex.from_product([range(length) for length in shape])
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index=index)


def _is_code(value: Any) -> bool:
    return is_shown(value) and value.dtype.kind == "i"


class Solution(_Result):
    """Arrays in the shape of the batch. Where `status` is not `Status.OK`, the numbers are NaN.

    Attributes:
        price: In the currency of the spot.
        delta: The derivative in the spot, with the local-volatility curve held fixed.
        gamma: The second such derivative.
        theta: The derivative in calendar time, per year.
        boundary: The spot at or past which exercise is optimal today. If there is none, it is 0 for
            a put and infinite for a call. Of two boundaries, it is the one nearer the strike.
        status: Codes of `Status`.
        method: Codes of `MethodUsed`.
        accepted_steps: Time steps taken; 0 for a method without any, or a shared solve.
        rejected_steps: Time steps that the controller refused.
        error: The estimated absolute error of the price, if it was asked for.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    boundary: Array
    status: Array
    method: Array
    accepted_steps: Array
    rejected_steps: Array
    error: Array | None


class Greeks(Solution):
    """A `Solution` with more derivatives, each per unit. The last five are None unless they were asked for.

    Attributes:
        vega: In sigma, in every regime at once; or in a parallel shift of a local volatility.
        rho: In the rate, or in a parallel shift of its curve.
        dalpha: In alpha; or in a, where a local volatility is multiplied by (level / spot)^a.
        vanna: Of delta, in what vega is taken in.
        volga: Of vega, in the same.
        charm: Of delta, in calendar time.
        dividend_rho: In the dividend yield, or in a parallel shift of its curve.
        implied_volatility: Where Black-Scholes was differentiated, under any `sticky` rule but "local".
    """

    vega: Array
    rho: Array
    dalpha: Array
    vanna: Array | None = None
    volga: Array | None = None
    charm: Array | None = None
    dividend_rho: Array | None = None
    implied_volatility: Array | None = None


class ImpliedSigma(_Result):
    """`sigma` for each quote, which is NaN unless its `status` is `Status.OK`."""

    sigma: Array
    status: Array
