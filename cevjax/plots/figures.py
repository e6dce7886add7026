"""The figures of any calibration."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from cevjax.calibration.assessment import expiry_label
from cevjax.calibration.result import Calibration
from cevjax.plots.canvas import DAYS, WIDTH, day_colours, day_ticks, new_figure
from cevjax.tables.dates import DAYS_PER_YEAR

_MOST_COLUMNS = 4
_MOST_SMILES = 60
_MODEL, _CEV, _BAND = "black", "#009e73", "#c4ccd4"
_MARKET = {"put": ("#0072b2", "v"), "call": ("#d55e00", "^")}


def smiles(calibration: Calibration) -> Figure:
    """Market and model implied volatilities against strike, with the bid-ask band, for each expiry.

    A surface's smile has CEV's beside it. Of more than 60 expiries, an even selection is drawn.
    """
    total = len(calibration.expiries)
    expiries = calibration.expiries[:: math.ceil(total / _MOST_SMILES)]
    columns = {4: 2, 5: 3, 6: 3, 9: 3}.get(len(expiries), min(len(expiries), _MOST_COLUMNS))
    rows = math.ceil(len(expiries) / columns)
    width = min(WIDTH, 3.0 + 3.0 * columns)
    figure, panels = new_figure(rows, columns, width, 0.9 + rows * min(3.2, 0.7 * width / columns))
    for panel, maturity, error in zip(
        panels, expiries["maturity"], expiries["volatility_rmse"], strict=False
    ):
        quotes = calibration.quotes[calibration.quotes["maturity"] == maturity]
        _draw_smile(panel, quotes.sort_values("strike"))
        label = expiry_label(quotes["expiry"].iloc[0], maturity)
        panel.set_title(f"{label}: error {error:.2f} points", fontsize="medium")
    for panel in panels[len(expiries) :]:
        panel.remove()
    legend = {
        label: mark
        for panel in panels
        for mark, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        legend.values(),
        legend.keys(),
        loc="outside upper center",
        ncols=5 if columns > 1 else 3,
        frameon=False,
        markerscale=1.6,
    )
    figure.supxlabel(
        "Strike" + (f" ({len(expiries)} of {total} expiries shown)" if len(expiries) < total else ""),
        fontsize="medium",
    )
    figure.supylabel("Implied volatility (% a year)", fontsize="medium")
    return figure


def _draw_smile(panel: Axes, quotes: pd.DataFrame) -> None:
    bid, ask = 100 * quotes["bid_volatility"], 100 * quotes["ask_volatility"]
    if (bid + ask).notna().any():
        panel.fill_between(quotes["strike"], bid, ask, color=_BAND, linewidth=0, label="Bid to ask")
    for kind, (colour, marker) in _MARKET.items():
        if not (side := quotes[quotes["kind"] == kind]).empty:
            volatility = 100 * side["volatility"]
            panel.plot(
                side["strike"], volatility, marker, color=colour, markersize=3, label=f"Market {kind}s"
            )
    name = "Surface" if "cev_volatility" in quotes else "Model"
    panel.plot(quotes["strike"], 100 * quotes["model_volatility"], color=_MODEL, linewidth=1.2, label=name)
    if name == "Surface":
        panel.plot(
            quotes["strike"], 100 * quotes["cev_volatility"], "--", color=_CEV, linewidth=1.2, label="CEV"
        )
    panel.locator_params(nbins=5)


def residuals(calibration: Calibration) -> Figure:
    """Model less market, in volatility points and in price, against moneyness and coloured by maturity."""
    quotes = calibration.quotes
    days = DAYS_PER_YEAR * quotes["maturity"]
    figure, panels = new_figure(1, 2, WIDTH, 3.8)
    colours = day_colours(figure, panels, days.to_numpy())
    units = {"volatility_error": "volatility points", "price_error": "currency"}
    for panel, (column, unit) in zip(panels, units.items(), strict=True):
        panel.axhline(0, color=_MODEL, linewidth=0.8)
        panel.scatter(quotes["strike"] / calibration.spot, quotes[column], s=10, c=colours, linewidths=0)
        panel.set(xlabel="Strike / spot", ylabel=f"Model - market ({unit})")
    return figure


def parameters(calibration: Calibration) -> Figure:
    """Sigma, alpha, the dividend yield and the error by maturity, with bars of two standard errors."""
    expiries = calibration.expiries
    days = DAYS_PER_YEAR * expiries["maturity"].to_numpy()
    figure, panels = new_figure(2, 2, WIDTH, 6.0)
    sigma, alpha, carry, error = panels
    for panel, name, unit in ((sigma, "sigma", 100), (alpha, "alpha", 1)):
        values, errors = (
            unit * np.array([getattr(fit, field) for fit in calibration.fits])
            for field in (name, f"{name}_error")
        )
        _draw_estimates(panel, days, values, errors, "Fixed" if name in calibration.fixed else "Fitted")
    at_the_money = [
        _volatility_at(quotes, calibration.spot) for _, quotes in calibration.quotes.groupby("maturity")
    ]
    sigma.plot(
        days, 100 * np.array(at_the_money), "x", color=_MARKET["call"][0], label="Market, at the money"
    )
    yields, yield_errors = (100 * expiries[name].to_numpy() for name in ("dividend_yield", "yield_error"))
    _draw_estimates(carry, days, yields, yield_errors, calibration.yield_source.capitalize())
    error.plot(days, expiries["volatility_rmse"], "o-", color=_MODEL, markersize=3, label="All quotes alike")
    weighted = expiries["weighted_volatility_rmse"]
    error.plot(days, weighted, "s--", color=_MARKET["put"][0], markersize=3, label="Weighted as in the fit")
    error.set_ylim(0, 1.15 * error.get_ylim()[1])
    labels = ("sigma (% a year)", "alpha", "Dividend yield (% a year)", "RMS error (volatility points)")
    for panel, label in zip(panels, labels, strict=True):
        panel.set(xscale="log", xlabel=DAYS, ylabel=label, xlim=(days[0] / 1.3, days[-1] * 1.3))
        panel.xaxis.set(
            major_locator=day_ticks(days),
            major_formatter=StrMethodFormatter("{x:g}"),
            minor_formatter=NullFormatter(),
        )
        panel.legend(fontsize="small")
    return figure


def _draw_estimates(
    panel: Axes, days: np.ndarray, values: np.ndarray, errors: np.ndarray, label: str
) -> None:
    if not np.isnan(errors).all():
        label += " ± 2 standard errors"
    if len(values) == len(days):
        panel.errorbar(
            days, values, 2 * errors, fmt="o-", color=_MODEL, markersize=3, linewidth=1, label=label
        )
        return
    panel.plot(days, np.broadcast_to(values, days.shape), color=_MODEL, linewidth=1, label=label)
    panel.fill_between(days, values - 2 * errors, values + 2 * errors, color=_BAND, linewidth=0)
    panel.margins(y=0.2)


def _volatility_at(quotes: pd.DataFrame, strike: float) -> float:
    smile = quotes.groupby("strike")["volatility"].mean().dropna()
    return float(np.interp(strike, smile.index, smile, left=np.nan, right=np.nan)) if len(smile) else np.nan
