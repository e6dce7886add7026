"""The figures that only a fitted surface has."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from cevjax.calibration.result import Calibration
from cevjax.calibration.surface.dupire import Dupire
from cevjax.calibration.surface.volatility import Surface
from cevjax.plots.canvas import WIDTH, day_colours, day_ticks, new_figure
from cevjax.tables.dates import DAYS_PER_YEAR

_POINTS = 200
_LEVEL = "Level / spot"


def _surface_of(calibration: Calibration) -> Surface:
    if calibration.surface is None:
        raise ValueError("this calibration has no surface; fit one with calibrate(..., surface=True)")
    return calibration.surface.volatility


def _quoted_levels(calibration: Calibration) -> np.ndarray:
    """For each expiry, a row of levels across its strikes, and at least a deviation each side."""
    surface, strikes = _surface_of(calibration), calibration.quotes.groupby("maturity")["strike"]
    low = np.minimum(strikes.min().to_numpy(), surface.centres * np.exp(-surface.widths))
    high = np.maximum(strikes.max().to_numpy(), surface.centres * np.exp(surface.widths))
    return np.linspace(low, high, _POINTS, axis=1)


def local_volatility(calibration: Calibration) -> Figure:
    """The surface over the quoted strikes: as a map, and as a line for the interval before each expiry.

    With a clock it is the volatility in trading time, without the events.
    """
    surface, levels = _surface_of(calibration), _quoted_levels(calibration)
    expiries = np.asarray(surface.expiries)
    days, percent = DAYS_PER_YEAR * expiries, 100 * np.asarray(surface.on(None)(expiries[:, None], levels))
    figure, (plan, lines) = new_figure(1, 2, WIDTH, 4.2)
    scale, moneyness = LogNorm(percent.min() / 1.05, percent.max() * 1.05), levels / calibration.spot
    colours = day_colours(figure, [lines], days)
    for start, end, x, row, colour in zip(
        np.r_[days[0] / 2, days], days, moneyness, percent, colours, strict=False
    ):
        cells = plan.pcolormesh(x, [start, end], row[None, 1:], norm=scale, cmap="magma")
        lines.plot(x, row, color=colour, linewidth=1)
    label, ticks = "Local volatility (% a year)", (1, 1.5, 2, 3, 5, 7)
    figure.colorbar(
        cells, ax=plan, label=label, ticks=LogLocator(subs=ticks), format="{x:g}"
    ).minorticks_off()
    plan.set(xlabel=_LEVEL, ylabel="Days from today", yscale="log")
    lines.set(xlabel=_LEVEL, ylabel=label, yscale="log")
    for panel, locator in ((plan, day_ticks(days)), (lines, LogLocator(subs=ticks))):
        panel.yaxis.set(
            major_locator=locator,
            major_formatter=StrMethodFormatter("{x:g}"),
            minor_formatter=NullFormatter(),
        )
    return figure


def densities(calibration: Calibration) -> Figure:
    """The underlying's risk-neutral density at each expiry, against its level and in standard deviations."""
    surface, spot = _surface_of(calibration), calibration.spot
    figure, panels = new_figure(1, 2, WIDTH, 4.0)
    by_level, standardised = panels
    colours = day_colours(figure, panels, DAYS_PER_YEAR * np.asarray(surface.expiries))
    curves = Dupire(surface, calibration.market, surface.expiries, surface.centres, 3).densities(
        surface.coefficients
    )
    for (levels, density), centre, width, colour in zip(
        curves, surface.centres, surface.widths, colours, strict=True
    ):
        deviations = np.log(np.maximum(levels, 1e-300) / centre) / width
        shown = (deviations > -5) & (deviations < 3.5) & (levels < 3 * spot)
        by_level.plot(levels[shown] / spot, spot * density[shown], color=colour, linewidth=1)
        standardised.plot(deviations[shown], (width * levels * density)[shown], color=colour, linewidth=1)
    by_level.set(xlabel=_LEVEL, ylabel="Density", yscale="log", ylim=(1e-2, None))
    standardised.set(xlabel="log(level / forward), in standard deviations", ylabel="Density", ylim=(0, None))
    return figure
