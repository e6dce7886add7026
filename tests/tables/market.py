"""A made-up market, and the means to write it in any layout and to check what was read."""

import datetime as dt
import io
from types import SimpleNamespace

import numpy as np

import cevjax

SPOT = 1020.5
DATE = dt.date(2024, 1, 3)
EXPIRIES = (dt.date(2024, 1, 19), dt.date(2024, 6, 7))
STRIKES = (950.0, 1000.0, 1047.5, 1100.0)


def quote(kind, strike, expiry):
    """Intrinsic value plus a time value that both kinds share, so that parity holds exactly."""
    days = (expiry - DATE).days
    mid = max((SPOT - strike) * (1 if kind == "call" else -1), 0) + 5 + days / 4
    letter = kind[0].upper()
    unix = int(dt.datetime.combine(expiry, dt.time(20), dt.UTC).timestamp())
    occ = f"XYZ{expiry:%y%m%d}{letter}{round(strike * 1000):08d}"
    fields = {"k": strike, "milli": round(strike * 1000), "e": expiry, "days": days, "years": days / 365}
    return SimpleNamespace(
        kind=kind, cp=letter, bid=mid - 0.25, ask=mid + 0.25, mid=mid, unix=unix, occ=occ, **fields
    )


def quotes(expiries=EXPIRIES, kinds=("call", "put")):
    return [quote(kind, strike, expiry) for expiry in expiries for strike in STRIKES for kind in kinds]


def long_rows(template, **which):
    """A line per quote; the template sees the quote's fields, and the date and spot as d and s."""
    return "".join(template.format(**vars(q), d=DATE, s=SPOT) + "\n" for q in quotes(**which))


def wide_rows(template, expiries=EXPIRIES):
    """A line per strike; the template sees the call as c and the put as p."""
    pairs = [(quote("call", k, e), quote("put", k, e)) for e in expiries for k in STRIKES]
    return "".join(template.format(c=c, p=p, k=c.k, e=c.e, d=DATE, s=SPOT) + "\n" for c, p in pairs)


HEADER = "date,expiry,kind,strike,bid,ask,spot\n"
ROW = "{d},{e},{kind},{k},{bid},{ask},{s}"
PLAIN = HEADER + long_rows(ROW)


def read(content, name="", **options):
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    stream.name = name
    return cevjax.read_chain(stream, **options)


def assert_is_market(chain, **which):
    expected = sorted((q.years, q.k, q.kind, q.mid) for q in quotes(**which))
    found = chain.quotes.sort_values(["maturity", "strike", "kind"])
    assert list(found["kind"]) == [row[2] for row in expected]
    numbers = [(years, strike, mid) for years, strike, _, mid in expected]
    np.testing.assert_allclose(found[["maturity", "strike", "price"]], numbers, rtol=1e-9, equal_nan=False)
    assert abs(chain.spot - SPOT) < 1e-6


def says(remarks, *words):
    return any(all(word in remark for word in words) for remark in remarks)
