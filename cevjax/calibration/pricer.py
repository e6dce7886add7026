"""Calibration's one way into the pricer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cevjax.core.status import Status
from cevjax.methods.auto import Auto
from cevjax.methods.method import PRICE_JUMP
from cevjax.methods.registry import MethodChoice, as_method
from cevjax.models.model import Model
from cevjax.option import Option
from cevjax.pricing.batch import batch_of
from cevjax.pricing.evaluate import evaluate
from cevjax.pricing.request import Request
from cevjax.pricing.table import Row
from cevjax.pricing.verbs import PriceSlopes, compile_price_slopes, price_slopes

PRICE_NOISE = PRICE_JUMP / 200  # few prices jump at once, and most by far less than the worst
_ADVICE = dict.fromkeys(
    ["DCU", "DCSL"], ". It covers American puts with no dividends: pass --dividend-yield 0"
)


@dataclass(frozen=True)
class Pricer:
    """Prices by the user's method, and reports each call."""

    method: MethodChoice
    on_call: Callable[[], object]

    def slopes(self, option: Option, model: Model) -> PriceSlopes:
        """The default method takes over where a named one gives no price. Where it fails too, they are NaN.

        A fit of CEV asks only for this, so that it compiles few kernels.
        """
        priced = price_slopes(option, model, self.method)
        self.on_call()
        if self._is_default or (is_priced := priced.status == Status.OK).all():
            return priced
        pairs = zip(priced, price_slopes(option, model), strict=True)
        return PriceSlopes._make(np.where(is_priced, own, default) for own, default in pairs)

    def compile_slopes(self, option: Option, model: Model) -> None:
        """In the background."""
        compile_price_slopes(option, model, self.method)

    def notes(self, option: Option, model: Model) -> list[str]:
        """What to say of the quotes that a named method left to the default. Raises if it left them all."""
        if self._is_default:
            return []
        name, status = type(as_method(self.method)).__name__, price_slopes(option, model, self.method).status
        if not (count := np.sum(status == Status.OK)):
            require_prices(option, status, f" by {name}", _ADVICE.get(name, ""))
        note = (
            f"{name} priced {count} of the {status.size} quotes, and the default method those that it cannot."
        )
        return [note] if count < status.size else []

    @property
    def _is_default(self) -> bool:
        return isinstance(as_method(self.method), Auto)

    def prices(self, option: Option, model: Model) -> np.ndarray:
        """Raises if any contract has no price."""
        table = evaluate(Request.of(self.method, (Row.PRICE,)), batch_of(option, model))
        self.on_call()
        require_prices(option, np.asarray(table[Row.STATUS]))
        return np.asarray(table[Row.PRICE])


def require_prices(option: Option, status: np.ndarray, by: str = "", advice: str = "") -> None:
    """Raise if any contract has no price."""
    if (failed := np.flatnonzero(status != Status.OK)).size:
        first = failed[0]
        raise ValueError(
            f"{failed.size} quotes cannot be priced{by}, first the {option.kind[first]} with strike "
            f"{option.strike[first]:g} and maturity {option.maturity[first]:.4g}: "
            f"{Status(int(status[first])).message}{advice}"
        )
