"""Figures of a calibration, a page that holds them all, and a page of a book's risk.

Each figure is a new `matplotlib.figure.Figure` that pyplot knows nothing of: call its `savefig`, or
show it in a notebook after `%matplotlib inline`.
"""

from cevjax.plots.figures import parameters, residuals, smiles
from cevjax.plots.report import write_report
from cevjax.plots.risk import write_risk_report
from cevjax.plots.surfaces import densities, local_volatility

__all__ = [
    "densities",
    "local_volatility",
    "parameters",
    "residuals",
    "smiles",
    "write_report",
    "write_risk_report",
]
