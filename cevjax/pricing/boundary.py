"""Contracts restated so that a solve finds their exercise boundary at later times."""

import numpy as np

from cevjax.core.fields import Field, array_module
from cevjax.models import curve
from cevjax.pricing.batch import Batch

_ROUNDING = 1e-14  # in a linspace, which must not push the last time past expiry


def at_times(batch: Batch, times: Field) -> Batch:
    """The contracts as they will stand at each of `times`, and in each regime, which become trailing axes."""
    has_regimes = batch.contracts.model.generator is not None
    batch = batch.with_trailing_axes(times.ndim + has_regimes)
    contracts, xp = batch.contracts, array_module(times, *batch.leaves)
    option, model = contracts.option, contracts.model

    def full(values: Field) -> Field:
        return xp.reshape(values, (1,) * (len(batch.shape) - np.ndim(values)) + np.shape(values))

    times, maturity, strike = map(
        full, (times[..., None] if has_regimes else times, option.maturity, option.strike)
    )
    changes = {"elapsed": xp.where(xp.abs(maturity - times) < _ROUNDING, maturity, times)}
    if has_regimes:
        return batch.replacing(changes | {"model.regime": np.arange(float(contracts.regimes))})
    if contracts.has_drift:
        return batch.replacing(changes)
    # The boundary does not depend on the spot, and a grid is finest there: so move it close.
    rate, dividend_yield = (full(curve.instantaneous(x, times)) for x in (model.rate, model.dividend_yield))
    both_earn = (rate > 0) & (dividend_yield > 0)
    ratio = xp.where(both_earn, rate, 1.0) / xp.where(both_earn, dividend_yield, 1.0)
    ratio = xp.where(full(option.is_call), xp.clip(ratio, 1, 1e3), xp.clip(ratio, 1e-3, 1))
    changes["model.spot"] = xp.minimum(strike * ratio, 1e12)
    if model.has_field("reference_spot"):
        reference = full(model.reference_spot)
        changes["model.reference_spot"] = xp.where(reference > 0, reference, strike)
    return batch.replacing(changes)
