"""The rules for an option with its model. Known values that break one raise; traced ones get a status."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from cevjax.core.fields import Field, check_range, first_position, known, raise_faults
from cevjax.core.ranges import RANGES, Range, describe_growth_fault, grows_too_far
from cevjax.methods.contract import Contract
from cevjax.models import curve
from cevjax.option import exercise_faults
from cevjax.runtime.inputs import Inputs, Layout

_RANGE_NAMES = {
    "dividends.times": "dividend time",
    "dividends.amounts": "dividend amount",
    "dividends.fractions": "dividend fraction",
    "exercise_times": "exercise time",
    "jump_times": "jump time",
    "rate.times": "curve time",
    "rate.rates": "rate",
    "dividend_yield.times": "curve time",
    "dividend_yield.rates": "dividend_yield",
}
_FINITE = Range(-1e38, 1e38)


@cache
def _range_name(leaf: str) -> str | None:
    owner, _, field = leaf.partition(".")
    name = _RANGE_NAMES.get(field, field)
    return name if name in RANGES and owner != "shifts" else None


def _faults(contracts: Contract) -> dict[str, Field]:
    unordered: dict[str, Any] = {
        f"the times of {name}{{where}} do not rise": curve.is_unordered(rate).any(axis=-1)
        for name in ("rate", "dividend_yield")
        if isinstance(rate := getattr(contracts.model, name), curve.Curve)
    }
    return exercise_faults(contracts.option) | contracts.model.faults() | unordered


def _lowest_rates(contracts: Contract) -> dict[str, Field]:
    """The zero rate and yield to the maturity, in the regime where they are lowest."""
    rates, maturity = {}, contracts.option.maturity
    for name in ("rate", "dividend_yield"):
        rate = getattr(contracts.model, name)
        if isinstance(rate, curve.Curve):
            rate = curve.integrated(rate, 0.0, maturity) / (maturity + 1e-30)
        elif name == "rate" and contracts.model.generator is not None:
            rate = rate.min(axis=-1)
        rates[name] = rate
    return rates


def check(layout: Layout, leaves: Sequence[Field]) -> None:
    """Raise at the first known value that breaks a rule."""
    for slot, leaf in zip(layout.slots, leaves, strict=True):
        if slot.size and (name := _range_name(slot.name)):
            check_range(name, leaf)
    # What cannot be seen stands in as NaN, which breaks no rule here.
    seen = [
        x if (x := known(leaf)[0]).shape == leaf.shape else np.full(leaf.shape, np.nan) for leaf in leaves
    ]
    contracts = layout.contracts(seen)
    raise_faults(_faults(contracts))
    for name, lowest in _lowest_rates(contracts).items():
        rate, maturity = np.broadcast_arrays(lowest, contracts.option.maturity)
        if (faulty := grows_too_far(rate, maturity)).any():
            index, where = first_position(faulty)
            raise ValueError(describe_growth_fault(name, rate[index], maturity[index], where))


@lru_cache(256)
def _bounds(layout: Layout) -> np.ndarray:
    ranges = [RANGES.get(_range_name(slot.name) or "", _FINITE) for slot in layout.slots]
    return np.repeat([bounds[:2] for bounds in ranges], list(map(len, layout.rows)), axis=0)


def is_valid(inputs: Inputs) -> Field:
    """Which contracts keep every rule."""
    contracts, bounds = inputs.contracts, _bounds(inputs.layout).astype(inputs.columns.dtype)
    valid = ((inputs.columns >= bounds[:, :1]) & (inputs.columns <= bounds[:, 1:])).all(axis=0)
    valid &= (contracts.elapsed >= 0) & (contracts.maturity >= 0)
    for faulty in _faults(contracts).values():
        valid &= ~faulty
    for lowest in _lowest_rates(contracts).values():
        valid &= ~grows_too_far(lowest, contracts.option.maturity)
    return valid
