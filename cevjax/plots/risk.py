"""A book's risk as figures, and as one HTML page."""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import PercentFormatter

from cevjax.core.calendars import DAYS_PER_YEAR
from cevjax.plots.canvas import WIDTH, new_figure
from cevjax.plots.page import folded, image, listing, page, paragraphs, table
from cevjax.risk.portfolio import Portfolio, RiskWarning
from cevjax.risk.summary import UNITS, Summary
from cevjax.tables.writing import write_atomically

_MOVES = np.linspace(-0.2, 0.2, 81)
_AMOUNT = "{x:,.0f}"


def write_risk_report(book: Portfolio, path: str | os.PathLike[str], **choices: Any) -> None:
    """Write a page with the totals, the ladder, profit against spot, vega and exercises, atomically.

    Args:
        **choices: `sticky`; `days`, the horizon; and `moves` and `level`, as for `book.value_at_risk`.
    """
    write_atomically(path, risk_page(Summary.of(book, **choices)))


def risk_page(summary: Summary) -> str:
    book, flag, missing = summary.book, summary.flag, summary.remarks("status")
    gap = (
        [f"Incomplete: every total leaves out the {len(missing)} listed under Not valued."] if missing else []
    )
    horizon = f", after {summary.days:g} days" if summary.days else ""
    exercises, positions = summary.exercise_rows(), summary.position_rows()
    body = f"""{paragraphs([*gap, *summary.warnings], "warning")}
{listing(summary.facts())}
<h2>Greeks{flag}</h2>
{table(_headed(summary.greek_rows()))}
{paragraphs([UNITS])}
<h2>Ladder{flag}</h2>
<p>The profit when every spot and every implied volatility move together{horizon}.
The worst cell is outlined.</p>
{image(_heat_map(summary.ladder), "Profit by move in spot and in volatility")}
{folded("As a table", summary.ladder_rows(), len(summary.ladder))}
<h2>Profit against spot{flag}</h2>
<p>Today and later, with no other change in the market. What expires pays off at the moved spot.</p>
{image(_profit_curves(summary), "Profit against the move in spot, today and at later dates")}
<h2>Vega{flag}</h2>
{_vega(summary)}
<h2>Exercise and assignment{flag}</h2>
<p>What is worth more exercised than held until the next trading day, and by how much.</p>
{table(_headed(exercises)) if len(exercises) else "<p>None.</p>"}
<h2>Not valued</h2>
{paragraphs(missing or ["None."])}
<h2>Positions</h2>
{folded(f"{len(positions)} with a value", _headed(positions), len(positions))}
<h2>Notes</h2>
{paragraphs([*book.notes, *summary.remarks("note")] or ["None."])}"""
    return page(f"Risk on {book.date}" if book.date else "Risk", body)


def _headed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.rename(columns=lambda name: name.replace("_", " "))


def _heat_map(ladder: pd.DataFrame) -> Figure:
    figure, (panel,) = new_figure(1, 1, WIDTH, 3.2)
    values, worst = ladder.to_numpy().T, ladder.attrs["worst"]
    largest = np.nan_to_num(abs(values)).max() or 1.0
    panel.imshow(values, cmap="RdBu", vmin=-largest, vmax=largest, origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        text = f"{round(value) or 0:,}" if largest >= 100 and np.isfinite(value) else f"{value:.2f}"
        colour = "white" if abs(value) > 0.6 * largest else "black"
        panel.text(column, row, text, ha="center", va="center", color=colour, size=9 if largest < 1e8 else 7)
    corner = list(ladder.index).index(worst["spot"]) - 0.5, list(ladder).index(worst["volatility"]) - 0.5
    panel.add_patch(Rectangle(corner, 1, 1, fill=False, linewidth=2.5, clip_on=False))
    panel.set_xticks(range(len(ladder)), [f"{100 * move:+g}%" for move in ladder.index])
    panel.set_yticks(range(len(values)), [f"{100 * shift:+g}" for shift in ladder.columns])
    panel.set(xlabel="Move in spot", ylabel="Volatility points")
    panel.grid(visible=False)
    return figure


def _profit_curves(summary: Summary) -> Figure:
    """Today, in a week and in a month, and at the first expiry, for as long as an option is left."""
    book = summary.book
    lives = (book.positions.loc[book.positions["status"] == "ok", "maturity"].dropna() * DAYS_PER_YEAR).round(
        6
    )
    first = lives[lives > 0].min()
    days = sorted({0, *(day for day in (7, 30, first) if day <= lives.max())})
    with warnings.catch_warnings(action="ignore", category=RiskWarning):  # The page has them.
        profits = book.revalue(_MOVES, days=np.array(days)[:, None], sticky=summary.sticky)
    figure, (panel,) = new_figure(1, 1, WIDTH, 4.2)
    for day, profit in zip(days, profits, strict=True):
        label = f"In {day:.3g} days" + ", the first expiry" * bool(day == first) if day else "Today"
        panel.plot(_MOVES, profit, label=label, linewidth=1.4 if day else 2.4)
    panel.axhline(0, color="black", linewidth=0.6)
    panel.set(xlabel="Move in spot", ylabel="Profit", xlim=_MOVES[[0, -1]])
    panel.xaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    if np.nan_to_num(abs(profits)).max() > 20:
        panel.yaxis.set_major_formatter(_AMOUNT)
    panel.legend(frameon=False)
    return figure


def _vega(summary: Summary) -> str:
    if (by_expiry := summary.vega_rows("expiry")).empty:
        return "<p>No option has a value.</p>"
    by_moneyness = summary.vega_rows("moneyness")
    figure, panels = new_figure(1, 2, WIDTH, 3.6)
    for panel, rows, label in zip(
        panels, (by_expiry, by_moneyness), ("Expiry", "Strike / spot"), strict=True
    ):
        vega, step = rows["Total"].str.replace(",", "").astype(float), len(rows) // 20 + 1
        panel.bar(range(len(rows)), vega, color=np.where(vega < 0, "#b2182b", "#2166ac"))
        panel.set_xticks(range(0, len(rows), step), rows.iloc[::step, 0], rotation=45, ha="right")
        panel.set(xlabel=label, ylabel="Vega per point")
    tables = folded("By expiry", by_expiry, len(by_expiry)) + folded(
        "By strike / spot", by_moneyness, len(by_moneyness)
    )
    return image(figure, "Vega by expiry and by moneyness") + tables
