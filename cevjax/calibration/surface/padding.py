"""A surface and its market in arrays of few shapes, so that a new chain compiles nothing."""

from dataclasses import replace

import numpy as np

from cevjax.calibration.market import Market
from cevjax.calibration.surface.volatility import Surface
from cevjax.core.fields import Field
from cevjax.models.curve import Curve
from cevjax.models.local_volatility import LocalVolatility

_ROOM = 64  # times; more than most chains have


def padded_model(surface: Surface, market: Market) -> LocalVolatility:
    """The same model up to the surface's last expiry."""
    last = float(surface.expiries[-1])

    def times(given: Field) -> np.ndarray:
        return np.r_[given, np.max(given, initial=last) + 1 + np.arange(-(len(given) + 1) % _ROOM + 1)]

    def repeated(values: Field, count: int) -> np.ndarray:
        return np.asarray(values)[np.minimum(np.arange(count), len(values) - 1)]

    expiries, jumps = times(surface.expiries), times(surface.jump_times)
    rows = {x: repeated(getattr(surface, x), len(expiries)) for x in ("centres", "widths", "coefficients")}
    rates = repeated(np.ones(1) if surface.clock_rates is None else surface.clock_rates, len(jumps) + 1)
    surface = replace(surface, expiries=expiries, clock_times=jumps, clock_rates=rates, **rows)

    arguments = market.arguments()
    for name in market.curves:
        ends = times(np.union1d(arguments[name].times, last))
        arguments[name] = Curve(
            ends, market.zero(name, np.minimum(ends, max(last, arguments[name].times[-1])))
        )
    return LocalVolatility(volatility=surface, **arguments)
