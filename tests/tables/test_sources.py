"""Pages, short keys, structs, sheets, coins and volatilities: chains that do not come as one plain table."""

import datetime as dt
import io
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import cevjax
from tests.tables.market import (
    DATE,
    EXPIRIES,
    HEADER,
    PLAIN,
    ROW,
    SPOT,
    assert_is_market,
    long_rows,
    quotes,
    read,
    says,
)


def page(expiry, **fields):
    results = [
        {"details": {"ticker": f"O:{q.occ}"}, "last_quote": {"bid": q.bid, "ask": q.ask}}
        for q in quotes([expiry])
    ]
    return {"results": results, "status": "OK"} | fields


@pytest.mark.parametrize(
    "marker",
    [
        {"next_url": "https://example.com/2"},
        {"next_page_token": "UVFC"},
        {"pagination": {"next_cursor": "2"}},
    ],
)
def test_pages(marker, tmp_path):
    pages = [page(EXPIRIES[0], **marker), page(EXPIRIES[1], next_page_token=None)]
    assert says(cevjax.read_chain(pages[0], date=DATE).warnings, "more pages")
    assert says(cevjax.read_chain(pages[:1], date=DATE).warnings, "more pages")
    paths = [tmp_path / f"{number}.json" for number in range(2)]
    for path, content in zip(paths, pages, strict=True):
        path.write_text(json.dumps(content))
    for source in (pages, paths):
        assert_is_market(chain := cevjax.read_chain(source, date=DATE))
        assert not says(chain.warnings, "missing")


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_truncated_reply(is_cut):
    chain = cevjax.read_chain(page(EXPIRIES[0], isChainTruncated=is_cut), date=DATE)
    assert says(chain.warnings, "isChainTruncated") == is_cut


def test_pages_of_csv():
    assert_is_market(
        cevjax.read_chain([io.StringIO(HEADER + long_rows(ROW, expiries=[e])) for e in EXPIRIES])
    )


@pytest.mark.parametrize("inner", [[], [{"expirationDate": 1705622400, "calls": [], "puts": []}]])
def test_an_empty_reply_says_so(inner):
    result = {
        "underlyingSymbol": "XYZ",
        "strikes": [95.0] * len(inner),
        "quote": {"bid": 1},
        "options": inner,
    }
    for reply in ({"optionChain": {"result": [result], "error": None}}, {"optionChain": {"result": []}}):
        with pytest.raises(ValueError, match="holds no contracts"):
            cevjax.read_chain(reply)


def short(q):
    return {"z": q.k, "e": str(q.e), "b": q.bid, "B": 7, "a": q.ask, "A": 9}


@pytest.mark.parametrize(
    ("document", "more"),
    [
        ({"data": [short(q) | {"o": q.cp} for q in quotes()]}, {"kind": "o"}),
        ({side: [short(q) for q in quotes(kinds=[side[:-1]])] for side in ("calls", "puts")}, {}),
        ({key: [(short(q) | {"c": q.cp})[key] for q in quotes()] for key in "zebac"}, {"kind": "c"}),
        (
            {side: [{"q": short(q)} for q in quotes(kinds=[side[:-1]])] for side in ("calls", "puts")},
            {"strike": "q.z", "expiry": "q.e", "bid": "q.b", "ask": "q.a"},
        ),
    ],
)
def test_short_keys_can_be_mapped(document, more):
    columns = {"strike": "z", "expiry": "e", "bid": "b", "ask": "a", "spot": "u"} | more
    assert_is_market(chain := read(json.dumps(document | {"u": SPOT}), columns=columns, date=DATE))
    assert chain.spot_source == "column 'u'"


def test_structs():
    records = [{"contract": {"symbol": q.occ}, "nbbo": {"bid": q.bid, "ask": q.ask}} for q in quotes()]
    assert_is_market(cevjax.read_chain(pd.DataFrame(records), date=DATE))
    for frame in (pd.DataFrame(records), pd.DataFrame([{"results": records}])):
        assert_is_market(read(frame.to_parquet(), date=DATE))


def workbook(sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        for title, text in sheets.items():
            pd.read_csv(io.StringIO(text)).to_excel(writer, sheet_name=title, index=False)
    return content.getvalue()


def test_a_strict_workbook():
    usual, strict = zipfile.ZipFile(io.BytesIO(workbook({"quotes": PLAIN}))), io.BytesIO()
    with zipfile.ZipFile(strict, "w") as archive:
        for name in usual.namelist():
            namespace = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
            archive.writestr(name, re.sub(namespace, rb"http://purl.oclc.org/ooxml/\1/", usual.read(name)))
    assert_is_market(read(strict.getvalue()))


def test_sheets_that_complete_each_other_are_one_table():
    assert_is_market(
        read(workbook({str(n): HEADER + long_rows(ROW, expiries=[e]) for n, e in enumerate(EXPIRIES)}))
    )
    titled = {
        f"{kind}s {expiry}": "strike,bid,ask\n"
        + long_rows("{k},{bid},{ask}", expiries=[expiry], kinds=[kind])
        for kind in ("call", "put")
        for expiry in EXPIRIES
    }
    assert_is_market(chain := read(workbook(titled), date=DATE))
    assert not says(chain.warnings, "sheet")
    assert says(read(workbook({"today": PLAIN, "copy": PLAIN})).warnings, "not copy")


@pytest.mark.parametrize("root", ["PAXG_USDC", "AVAX_USDC", "NEWCOIN"])
def test_a_coin_is_known_by_the_form_of_its_symbols(root):
    rows = long_rows(root + "-{e:%d%b%y}-{k:g}-{cp},{mid},2024-01-06 20:00Z").replace("1047.5-", "1047d5-")
    chain = read("instrument_name,mark_price,timestamp\n" + rows)
    assert (chain.date, chain.exercise, chain.calendar.name) == (dt.date(2024, 1, 6), "european", "daily")
    assert (len(chain.quotes), 1047.5 in set(chain.quotes["strike"])) == (16, True)
    assert chain.quotes["maturity"].min() == pytest.approx(12.5 / 365)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("implied_volatility", "0.25"),
        ("IV", "25%"),
        ("Vol (%)", "25.0"),
        ("impl_vol", "25"),
        ("bid_iv,ask_iv", ".24,.26"),
    ],
)
def test_volatilities_in_the_place_of_prices(header, cells):
    chain = read(f"date,expiry,kind,strike,spot,{header}\n" + long_rows("{d},{e},{kind},{k},{s}," + cells))
    np.testing.assert_allclose(chain.quotes["implied_volatility"], [0.25] * 16)
    assert (chain.spot, chain.quotes["price"].isna().all()) == (SPOT, True)


def test_volatilities_without_kinds_are_out_of_the_money_and_need_a_spot():
    text = "maturity,strike,iv\n0.5,90,0.3\n0.5,110,0.2\n0.5,120,0.00001"
    chain = read(text, spot=100)
    assert (list(chain.quotes["kind"]), chain.dropped_counts()) == (["put", "call"], {"no quote": 1})
    with pytest.raises(ValueError, match="--spot"):
        read(text)


def test_prices_outrank_volatilities_unless_those_are_mapped():
    text = "iv," + HEADER + long_rows("0.25," + ROW)
    assert_is_market(read(text))
    assert read(text, columns={"implied_volatility": "iv"}).quotes["price"].isna().all()


def test_sheets_may_order_their_columns_differently():
    calls = HEADER + long_rows(ROW, kinds=["call"])
    puts = "Kind,Strike,Ask,Bid,Expiry,Date,Spot\n" + long_rows(
        "{kind},{k},{ask},{bid},{e},{d},{s}", kinds=["put"]
    )
    assert_is_market(read(workbook({"one": calls, "two": puts})))


def test_volatilities_side_by_side():
    chain = read("days,Call IV,Strike,Put IV\n30,0.21,95,0.22\n30,0.19,105,0.2", spot=100)
    assert chain.quotes[["kind", "implied_volatility"]].to_numpy().tolist()[:2] == [
        ["call", 0.21],
        ["put", 0.22],
    ]
