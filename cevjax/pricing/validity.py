"""The rules for an option with its model. Known values that break one raise; traced ones get a status."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from cevjax.core.fields import Field, first_position, is_known, known, nan_if_unknown
from cevjax.core.ranges import RANGES, Range, describe_fault, describe_growth_fault, grows_too_far
from cevjax.models import curve
from cevjax.option import exercise_faults
from cevjax.pricing.inputs import Inputs, Layout

_FINITE = Range(-1e38, 1e38)


class _Rule(NamedTuple):
    is_broken: Any  # the leading axes run over contracts
    describe: Callable[..., str] | None = None  # None if it gives only a status
    values: tuple[Field, ...] = ()  # describe(*those that break it, where=words for their position)


def _rules(layout: Layout, leaves: Sequence[Field], ranged: Sequence[bool]) -> Iterator[_Rule]:
    for slot, leaf, is_ranged in zip(layout.slots, leaves, ranged, strict=True):
        if is_ranged and slot.size and not slot.is_shared:
            name = slot.traits.range
            is_outside = ~(RANGES[name] if name else _FINITE).holds(leaf)
            yield _Rule(is_outside, partial(describe_fault, name) if name else None, (leaf,))
    contracts = layout.contracts(leaves)
    model, maturity = contracts.model, contracts.option.maturity
    yield _Rule((contracts.elapsed < 0) | (contracts.maturity < 0))
    for message, is_faulty in (exercise_faults(contracts.option) | model.faults()).items():
        yield _Rule(is_faulty, message.format)
    for name in ("rate", "dividend_yield"):
        lowest = getattr(model, name)  # the zero rate to the maturity, in the regime where it is lowest
        if isinstance(lowest, curve.Curve):
            message = f"the times of {name}{{where}} do not rise"
            yield _Rule(curve.is_unordered(lowest).any(axis=-1), message.format)
            lowest = curve.integrated(lowest, 0.0, maturity) / (maturity + 1e-30)
        elif name == "rate" and model.generator is not None:
            lowest = lowest.min(axis=-1)
        yield _Rule(grows_too_far(lowest, maturity), partial(describe_growth_fault, name), (lowest, maturity))


@np.errstate(all="ignore")
def check(layout: Layout, leaves: Sequence[Field]) -> None:
    """Raise at the first known value that breaks a rule."""
    # NaN breaks no rule but its own range.
    seen, is_seen = [nan_if_unknown(leaf) for leaf in leaves], list(map(is_known, leaves))
    for is_broken, describe, values in _rules(layout, seen, is_seen):
        if describe and (faulty := known(is_broken)[0]).any():
            index, where = first_position(faulty)
            raise ValueError(
                describe(*(np.broadcast_to(x, faulty.shape)[index] for x in values), where=where)
            )


@np.errstate(all="ignore")
def is_valid(inputs: Inputs) -> Field:
    """Which contracts keep every rule."""
    leaves = inputs.layout.leaves(inputs.columns, inputs.shared)
    masks = (rule.is_broken for rule in _rules(inputs.layout, leaves, [True] * len(leaves)))
    return ~reduce(or_, (x.any(axis=tuple(range(1, x.ndim))) if x.ndim > 1 else x for x in masks))
