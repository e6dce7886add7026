"""A calibration as one HTML page that needs no other file, script or network."""

import os

from cevjax.calibration.assessment import expiry_label
from cevjax.calibration.result import Calibration
from cevjax.calibration.summary import expiry_rows, facts, unreached_rows, verdict
from cevjax.plots.figures import parameters, residuals, smiles
from cevjax.plots.page import MOST_LISTED, folded, image, listing, page, paragraphs, table
from cevjax.plots.surfaces import densities, local_volatility
from cevjax.tables.writing import write_atomically


def write_report(calibration: Calibration, path: str | os.PathLike[str]) -> None:
    """Write a page with the summary, the figures and the dropped quotes, atomically."""
    write_atomically(path, _page(calibration))


def _page(calibration: Calibration) -> str:
    subject = "CEV calibration" if calibration.surface is None else "Local-volatility surface"
    title = " ".join([subject, *(f"of {name}" for name in [calibration.underlying] if name)])
    body = f"""{paragraphs(calibration.warnings, "warning")}
{listing(facts(calibration))}
{paragraphs([verdict(calibration)])}
<h2>Smiles</h2>
<p>Black's volatility of each price, less the model's early exercise premium.
A point is one percentage point of volatility.</p>
{image(smiles(calibration), "Market and model implied volatility against strike, for each expiry")}
{"" if calibration.surface is None else _surface_sections(calibration)}
<h2>Residuals</h2>
<p>Noise scatters around zero.
A curve, or a drift from one colour to the next, is a shape that the model lacks.</p>
{image(residuals(calibration), "Model less market against moneyness, in volatility and in price")}
<h2>By maturity</h2>
{image(parameters(calibration), "Sigma, alpha, dividend yield and error against days to expiry")}
{table(expiry_rows(calibration))}
<h2>Dropped quotes</h2>
{_dropped(calibration)}
<h2>Notes</h2>
{paragraphs(calibration.notes or ["None."])}"""
    return page(title, body)


def _surface_sections(calibration: Calibration) -> str:
    missed = unreached_rows(calibration)
    worst = folded(f"{len(missed)} fitted quotes, the worst first", missed, len(missed))
    return f"""<h2>Local volatility</h2>
<p>The volatility of returns at each time and level. It is constant in time from one expiry to the next.</p>
{image(local_volatility(calibration), "Local volatility against level and time")}
<h2>Implied densities</h2>
{image(densities(calibration), "The density of the underlying at each expiry")}
<h2>Quotes not reached</h2>
{worst if len(missed) else "<p>None.</p>"}"""


def _dropped(calibration: Calibration) -> str:
    sections = []
    for reason, count in calibration.dropped_counts.items():
        quotes = calibration.dropped[calibration.dropped["reason"] == reason].sort_values("line")[
            :MOST_LISTED
        ]
        expiry = list(map(expiry_label, quotes["expiry"], quotes["maturity"]))
        rows = quotes.assign(expiry=expiry)[["line", "kind", "expiry", "strike", "bid", "ask", "price"]]
        sections.append(folded(f"{count} {reason}", rows, count))
    return "\n".join(sections) or "<p>None.</p>"
