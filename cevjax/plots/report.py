"""A calibration as one HTML page that needs no other file, script or network."""

import base64
import io
import os
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from cevjax import __version__
from cevjax.calibration.assessment import expiry_label
from cevjax.calibration.result import Calibration
from cevjax.calibration.summary import expiry_rows, facts, unreached_rows, verdict
from cevjax.plots.figures import parameters, residuals, smiles
from cevjax.plots.surfaces import densities, local_volatility
from cevjax.tables.writing import write_atomically

_DOTS_PER_INCH = 130
_MOST_LISTED = 200  # quotes in one table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2329; background: white; max-width: 70rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5dbe0; }
img { max-width: 100%; height: auto; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.1rem 1.5rem; }
dt { color: #55616b; }
dd { margin: 0; }
.table { overflow-x: auto; margin: 0.5rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: 0.15rem 0.8rem; text-align: right; border-bottom: 1px solid #e8ecef; }
.warning { background: #fff4dc; border-left: 4px solid #d98e00; padding: 0.5rem 1rem; }
summary { cursor: pointer; }
footer { margin-top: 2.5rem; color: #55616b; }
"""


def write_report(calibration: Calibration, path: str | os.PathLike[str]) -> None:
    """Write a page with the summary, the figures and the dropped quotes, atomically."""
    write_atomically(path, _page(calibration))


def _page(calibration: Calibration) -> str:
    subject = "CEV calibration" if calibration.surface is None else "Local-volatility surface"
    title = escape(" ".join([subject, *(f"of {name}" for name in [calibration.underlying] if name)]))
    listing = "".join(
        f"<dt>{label}</dt><dd>{escape(text)}</dd>" for label, text in facts(calibration).items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{_paragraphs(calibration.warnings, "warning")}
<dl>{listing}</dl>
{_paragraphs([verdict(calibration)])}
<h2>Smiles</h2>
<p>Black's volatility of each price, less the model's early exercise premium.
A point is one percentage point of volatility.</p>
{_image(smiles(calibration), "Market and model implied volatility against strike, for each expiry")}
{"" if calibration.surface is None else _surface_sections(calibration)}
<h2>Residuals</h2>
<p>Noise scatters around zero.
A curve, or a drift from one colour to the next, is a shape that the model lacks.</p>
{_image(residuals(calibration), "Model less market against moneyness, in volatility and in price")}
<h2>By maturity</h2>
{_image(parameters(calibration), "Sigma, alpha, dividend yield and error against days to expiry")}
{_table(expiry_rows(calibration))}
<h2>Dropped quotes</h2>
{_dropped(calibration)}
<h2>Notes</h2>
{_paragraphs(calibration.notes or ["None."])}
<footer>Made by cevjax {__version__}.</footer>
</body>
</html>
"""


def _surface_sections(calibration: Calibration) -> str:
    missed = unreached_rows(calibration)
    listing = _folded(f"{len(missed)} fitted quotes, the worst first", missed, len(missed))
    return f"""<h2>Local volatility</h2>
<p>The volatility of returns at each time and level. It is constant in time from one expiry to the next.</p>
{_image(local_volatility(calibration), "Local volatility against level and time")}
<h2>Implied densities</h2>
{_image(densities(calibration), "The density of the underlying at each expiry")}
<h2>Quotes not reached</h2>
{listing if len(missed) else "<p>None.</p>"}"""


def _folded(heading: str, rows: pd.DataFrame, count: int) -> str:
    """A table that opens on a click, with the first of `count` rows."""
    rows = rows[:_MOST_LISTED]
    rest = [f"{count - len(rows)} are not listed."] if count > len(rows) else []
    body = (_table(rows) if len(rows) else "") + _paragraphs(rest)
    return f"<details><summary>{escape(heading)}</summary>{body}</details>"


def _paragraphs(texts: Iterable[str], style: str = "") -> str:
    return "\n".join(f'<p class="{style}">{escape(text)}</p>' for text in texts if text)


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" width="{100 * figure.get_figwidth():.0f}" src="{source}">'


def _table(rows: pd.DataFrame) -> str:
    markup = rows.to_html(index=False, border=0, na_rep="", float_format="{:.8g}".format, escape=True)
    return f'<div class="table">{markup}</div>'


def _dropped(calibration: Calibration) -> str:
    sections = []
    for reason, count in calibration.dropped_counts.items():
        quotes = calibration.dropped[calibration.dropped["reason"] == reason].sort_values("line")[
            :_MOST_LISTED
        ]
        expiry = list(map(expiry_label, quotes["expiry"], quotes["maturity"]))
        rows = quotes.assign(expiry=expiry)[["line", "kind", "expiry", "strike", "bid", "ask", "price"]]
        sections.append(_folded(f"{count} {reason}", rows, count))
    return "\n".join(sections) or "<p>None.</p>"
