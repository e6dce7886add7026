"""The paper's grids in x = ln(S / boundary)."""

import math
from typing import NamedTuple

import numpy as np

_REFINED_SPAN = 2  # in units of h
_MIN_CELLS, _MAX_CELLS = 6, 100_000


class RefinedGrid(NamedTuple):
    """Cells of width h up to `x_max` or just past it, the first two split into `splits` each.

    The boundary's speed is read from the nodes at x = gammas * h.
    """

    h: float
    x_max: float
    splits: int
    gammas: tuple[float, ...]

    @property
    def nodes(self) -> np.ndarray:
        cells = math.ceil(self.x_max / self.h - 1e-9)
        refined = np.arange(_REFINED_SPAN * self.splits) / self.splits
        return self.h * np.concatenate([refined, np.arange(_REFINED_SPAN, cells + 1)])

    @property
    def stencil(self) -> np.ndarray:
        """The index of the node nearest to each x = gamma * h."""
        return np.abs(self.nodes[:, None] / self.h - np.array(self.gammas)).argmin(axis=0)

    def check(self) -> None:
        """Raise unless the grid has a workable size and the stencil lies on its inner nodes."""
        if not _MIN_CELLS <= self.x_max / self.h <= _MAX_CELLS:
            raise ValueError(
                f"x_max / h must be between {_MIN_CELLS} and {_MAX_CELLS}, got {self.x_max:g} / {self.h:g}"
            )
        if len(self.gammas) != 4 or not (np.diff([0, *self.gammas]) > 0).all():
            raise ValueError(f"gammas must be four increasing positive numbers, got {self.gammas}")
        if not self.gammas[-1] < self.x_max / self.h - 1e-9:
            raise ValueError(f"gammas * h must stay below x_max = {self.x_max:g}, got gammas = {self.gammas}")
        if not np.allclose(self.nodes[self.stencil] / self.h, self.gammas, rtol=1e-9, atol=0):
            finer = f", or multiples of {1 / self.splits:g} up to {_REFINED_SPAN}" if self.splits > 1 else ""
            raise ValueError(f"gammas must fall on nodes, so be whole numbers{finer}; got {self.gammas}")
