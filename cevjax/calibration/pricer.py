"""Calibration's one way into the pricer."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cevjax.methods.method import PRICE_JUMP
from cevjax.methods.registry import MethodChoice
from cevjax.models.model import Model
from cevjax.option import Option
from cevjax.pricing.verbs import PriceSlopes, price, price_slopes, solve
from cevjax.status import Status

PRICE_NOISE = PRICE_JUMP / 200  # few prices jump at once, and most by far less than the worst


@dataclass(frozen=True)
class Pricer:
    """Prices by the user's method, and reports each call."""

    method: MethodChoice
    on_call: Callable[[], object]

    def slopes(self, option: Option, model: Model) -> PriceSlopes:
        """NaN where the status is not OK. A fit of CEV asks only this, so that it compiles few kernels."""
        priced = price_slopes(option, model, self.method)
        self.on_call()
        return priced

    def prices(self, option: Option, model: Model) -> np.ndarray:
        """Raises if any contract has no price."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            values = np.asarray(price(option, model, self.method))
        self.on_call()
        if np.isnan(values).any():
            require_prices(option, np.asarray(solve(option, model, self.method).status))
        return values


def require_prices(option: Option, status: np.ndarray) -> None:
    """Raise if any contract has no price."""
    if (failed := np.flatnonzero(status != Status.OK)).size:
        first = failed[0]
        raise ValueError(
            f"{failed.size} quotes cannot be priced, first the {option.kind[first]} with strike "
            f"{option.strike[first]:g} and maturity {option.maturity[first]:.4g}: "
            f"{Status(int(status[first])).message}"
        )
