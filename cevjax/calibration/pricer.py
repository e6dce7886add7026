"""Calibration's one way into the pricer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cevjax.models.cev import CEV
from cevjax.option import Option
from cevjax.pricing.evaluate import evaluate
from cevjax.pricing.inputs import input_rows
from cevjax.pricing.layout import In, Out
from cevjax.pricing.verbs import MethodChoice, request_for
from cevjax.status import Status

PRICE_JUMP = 1e-7  # of max(spot, strike), where the method or its grid changes


class Priced(NamedTuple):
    """Prices with their derivatives in sigma and in one other input; NaN where `status` is not OK."""

    price: np.ndarray
    vega: np.ndarray
    other_slope: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class Pricer:
    """Always takes two derivatives, even for a bare price, since each other count is a new compilation."""

    method: MethodChoice
    on_call: Callable[[], object]

    def __call__(self, option: Option, model: CEV, other: str = "alpha") -> Priced:
        request = request_for(self.method, derivatives=((In.SIGMA, In[other.upper()]),), needs_boundary=False)
        jet = np.asarray(evaluate(request, input_rows(option, model)))
        self.on_call()
        return Priced(jet[0, Out.PRICE], jet[1, Out.PRICE], jet[2, Out.PRICE], jet[0, Out.STATUS])


def check_method(method: MethodChoice) -> None:
    request_for(method)


def contract_inputs(option: Option, model: CEV) -> dict[str, np.ndarray]:
    rows = input_rows(option, model)
    return {name.name.lower(): np.asarray(rows[name]) for name in In}


def require_prices(option: Option, status: np.ndarray) -> None:
    """Raise if any contract has no price."""
    if (failed := np.flatnonzero(status != Status.OK)).size:
        first = failed[0]
        raise ValueError(
            f"{failed.size} quotes cannot be priced, first the {option.kind[first]} with strike "
            f"{option.strike[first]:g} and maturity {option.maturity[first]:.4g}: "
            f"{Status(int(status[first])).message}"
        )
