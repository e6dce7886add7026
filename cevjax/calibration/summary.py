"""A calibration in words and small tables, for the terminal and the report."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from cevjax.calibration.assessment import expiry_label
from cevjax.calibration.record import Record, SurfaceFit

_WIDTH = 100
_MOST_UNREACHED = 5


def _shown(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)


def _span(values: pd.Series) -> str:
    low, high = f"{values.min():.2%}", f"{values.max():.2%}"
    return low if low == high else f"{low} to {high}"


def _estimate(value: float, error: float, is_fixed: bool) -> str:
    detail = (
        "fixed" if is_fixed else "no standard error" if np.isnan(error) else f"standard error {error:.2g}"
    )
    return f"{value:.5f} ({detail})"


def _dividends(calibration: Record) -> str:
    yields, cash = calibration.expiries["dividend_yield"], calibration.market.dividends
    implied = " (implied)" if calibration.surface and calibration.surface.implied_dividends else ""
    parts = [f"{len(cash)} in cash{implied}, {sum(amount for _, amount in cash):.4g} in all"] if cash else []
    if shares := calibration.market.proportional_dividends:
        parts.append(f"{len(shares)} proportional, {sum(share for _, share in shares):.2%} in all")
    if calibration.yield_source == "implied":
        parts.append(f"implied yield {_span(yields)}, median {yields.median():.2%}")
    elif calibration.yield_source == "given":
        parts.append(f"yield {_span(yields)}")
    return "; ".join(parts) or "none"


def facts(calibration: Record) -> dict[str, str]:
    """The headline facts by label."""
    first, fits, surface = calibration.fits[0], calibration.fits, calibration.surface
    named = [str(x) for x in (calibration.underlying, calibration.date) if x is not None]
    lines = {"Chain": ", ".join(named)} if named else {}
    lines |= {
        "Spot": f"{calibration.spot:.8g} ({calibration.spot_source})",
        "Rate": _span(calibration.expiries["rate"]),
        "Dividends": _dividends(calibration),
        "Day count": calibration.day_count,
        "Quotes": f"{calibration.quotes_used} fitted, over {len(calibration.expiries)} "
        + ("expiry" if len(calibration.expiries) == 1 else "expiries"),
        "Dropped": ", ".join(f"{n} {reason}" for reason, n in calibration.dropped_counts.items()) or "none",
    }
    if len(fits) == 1:
        lines["sigma"] = _estimate(first.sigma, first.sigma_error, "sigma" in calibration.fixed)
        lines["alpha"] = _estimate(first.alpha, first.alpha_error, "alpha" in calibration.fixed)
        if not np.isnan(first.correlation):
            lines["Correlation"] = f"{first.correlation:.2f}"
        if surface is not None:
            shape = " x ".join(map(str, surface.volatility.coefficients.shape))
            lines["Surface"] = (
                f"that CEV times a spline of {shape} coefficients, smoothing {surface.smoothing:g}"
            )
        steps = first.steps + (0 if surface is None else surface.steps)
        lines["Converged"] = f"{'yes' if calibration.converged else 'NO'} (steps: {steps})"
    else:
        count = sum(fit.converged for fit in fits)
        lines["Converged"] = "yes" if calibration.converged else f"NO, only {count} of {len(fits)} expiries"
    lines["RMS error"] = (
        f"{_shown(calibration.volatility_rmse, '.2f')} volatility points "
        f"({_shown(calibration.weighted_volatility_rmse, '.2f')} weighted as in the fit), "
        f"{calibration.price_rmse:.3g} in price"
    )
    if not np.isnan(calibration.inside_spread):
        lines["Inside spread"] = f"{calibration.inside_spread:.0%} of model prices"
    return lines if surface is None else lines | _surface_facts(calibration, surface)


def _surface_facts(calibration: Record, surface: SurfaceFit) -> dict[str, str]:
    cev, lines = calibration.fits[0], {}
    if not np.isnan(calibration.inside_spread):
        lines["Inside spread"] = f"{calibration.inside_spread:.1%} of model prices"
    lines |= surface.clock.facts() if surface.clock else {}
    if surface.in_the_money_quotes:
        share, count = surface.in_the_money_inside_spread, surface.in_the_money_quotes
        lines["In the money"] = f"{share:.1%} inside the spread, of {count} that were not fitted"
    inside = "" if np.isnan(cev.inside_spread) else f", {cev.inside_spread:.0%} inside the spread"
    miss = _shown(cev.volatility_rmse, ".2f")
    return lines | {"CEV alone": f"{miss} volatility points{inside}, on its {cev.quotes_used} quotes"}


def verdict(calibration: Record) -> str:
    """How the misses compare with the spreads, if they are the larger; otherwise nothing."""
    if calibration.surface is not None or not calibration.inside_spread < 0.8:
        return ""
    quotes = calibration.quotes
    miss = quotes["volatility_error"].abs().median()
    half_spread = 100 * (quotes["ask_volatility"] - quotes["bid_volatility"]).median() / 2
    return (
        f"Two parameters do not fit this smile: the median miss is {miss:.2f} volatility points, against a "
        f"half spread of {_shown(half_spread, '.2f')}. The standard errors treat the misses as noise, so "
        "they understate how much the parameters depend on the choice of quotes. To price inside the "
        "spreads, fit a surface: --surface, or surface=True."
    )


def expiry_rows(calibration: Record) -> pd.DataFrame:
    """A row of text for each expiry, with its parameters if it has its own."""
    table = calibration.expiries

    def column(values: Any, form: str) -> list[str]:
        return [_shown(value, form) for value in values]

    rows = {
        "expiry": list(map(expiry_label, table["expiry"], table["maturity"])),
        "quotes": column(table["quotes_used"], "d"),
        "yield": column(table["dividend_yield"], ".2%"),
    }
    if len(fits := calibration.fits) > 1:
        rows |= {
            "sigma": column((fit.sigma for fit in fits), ".4f"),
            "sigma s.e.": column((fit.sigma_error for fit in fits), ".4f"),
            "alpha": column((fit.alpha for fit in fits), ".3f"),
            "alpha s.e.": column((fit.alpha_error for fit in fits), ".3f"),
        }
    rows["vol. points"] = column(table["volatility_rmse"], ".2f")
    rows["in spread"] = column(table["inside_spread"], ".0%")
    if len(fits) > 1 and not calibration.converged:
        rows["converged"] = ["yes" if fit.converged else "NO" for fit in fits]
    return pd.DataFrame(rows)


def unreached_rows(calibration: Record) -> pd.DataFrame:
    """A row for each quote that the model misses, the worst first."""
    quotes = calibration.unreached
    rows = quotes.assign(
        expiry=list(map(expiry_label, quotes["expiry"], quotes["maturity"])),
        model=quotes["model_price"].round(4),
    )
    rows["vol. points"] = quotes["volatility_error"].round(2)
    sides = ["price"] if quotes["bid"].isna().any() else ["bid", "ask"]
    return rows[["line", "kind", "expiry", "strike", *sides, "model", "vol. points"]]


def summary_text(calibration: Record) -> str:
    """The facts, the table of expiries if each has a fit, what a surface misses, and the verdict."""
    lines = []
    for label, text in facts(calibration).items():
        printable = "".join(c if c.isprintable() else "?" for c in text)  # a ticker comes from the file
        lines.append(
            textwrap.fill(printable, _WIDTH, initial_indent=f"{label:15}", subsequent_indent=" " * 15)
        )
    if len(calibration.fits) > 1:
        lines += ["", expiry_rows(calibration).to_string(index=False)]
    if calibration.surface is not None and len(missed := unreached_rows(calibration)):
        worst = f", the worst {_MOST_UNREACHED} of them" if len(missed) > _MOST_UNREACHED else ""
        heading = f"Not reached: {len(missed)} of {calibration.quotes_used} quotes{worst}:"
        lines += ["", heading, missed[:_MOST_UNREACHED].to_string(index=False)]
    if judgement := verdict(calibration):
        lines += ["", textwrap.fill(judgement, _WIDTH)]
    return "\n".join(lines)
