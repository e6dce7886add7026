"""The parts of an HTML page that needs no other file, script or network. All text is escaped."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from cevjax import __version__

_DOTS_PER_INCH = 130
MOST_LISTED = 200  # rows in one table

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


def page(title: str, body: str) -> str:
    """The whole document, around a `body` that is markup."""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
<footer>Made by cevjax {__version__}.</footer>
</body>
</html>
"""


def listing(facts: Mapping[str, str]) -> str:
    items = (f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in facts.items())
    return f"<dl>{''.join(items)}</dl>"


def folded(heading: str, rows: pd.DataFrame, count: int) -> str:
    """A table that opens on a click, with the first of `count` rows."""
    rows = rows[:MOST_LISTED]
    rest = [f"{count - len(rows)} are not listed."] if count > len(rows) else []
    body = (table(rows) if len(rows) else "") + paragraphs(rest)
    return f"<details><summary>{escape(heading)}</summary>{body}</details>"


def paragraphs(texts: Iterable[str], style: str = "") -> str:
    return "\n".join(f'<p class="{style}">{escape(text)}</p>' for text in texts if text)


def image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{description}" width="{100 * figure.get_figwidth():.0f}" src="{source}">'


def table(rows: pd.DataFrame) -> str:
    markup = rows.to_html(index=False, border=0, na_rep="", float_format="{:.8g}".format, escape=True)
    return f'<div class="table">{markup}</div>'
