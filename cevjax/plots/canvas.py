"""What all the figures share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

WIDTH = 11.0  # inches
DAYS = "Days to expiry"


def new_figure(rows: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.ticklabel_format(useOffset=False)
    return figure, panels


def day_ticks(days: np.ndarray) -> LogLocator | MaxNLocator:
    return LogLocator(subs=(1, 2, 5)) if days.max() > 4 * days.min() else MaxNLocator(5)


def day_colours(figure: Figure, panels: list[Axes], days: np.ndarray) -> np.ndarray:
    """A colour for each of `days`, with a bar beside the panels if they differ."""
    scale = ScalarMappable(LogNorm(days.min() / 1.2, days.max() * 1.2))
    if days.min() < days.max():
        figure.colorbar(scale, ax=panels, label=DAYS, ticks=day_ticks(days), format="{x:g}").minorticks_off()
    return scale.to_rgba(days)
