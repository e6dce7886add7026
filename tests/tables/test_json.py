"""The same market, nested as brokers' and vendors' APIs return it."""

import json
from collections import namedtuple

import pandas as pd
import pytest

import cevjax
from cevjax.tables.formats import sources
from tests.tables.market import DATE, EXPIRIES, SPOT, STRIKES, assert_is_market, quote, quotes, read

NOW = 1704312000  # 15:00 in New York on DATE
SIDES = ("call", "put")


def flat(q):
    return {"type": q.kind, "strike": q.k, "expiry": str(q.e), "bid": q.bid, "ask": q.ask, "date": str(DATE)}


def maps_by_expiry_and_strike():
    def record(q):
        fields = {"putCall": q.kind.upper(), "symbol": f"XYZ   {q.occ[3:]}", "bid": q.bid, "ask": q.ask}
        times = {"quoteTimeInLong": NOW * 1000, "tradeTimeInLong": 0, "daysToExpiration": q.days}
        deliverables = [{"symbol": "XYZ", "assetType": "STOCK", "deliverableUnits": 100.0}]
        return (
            fields | times | {"strikePrice": q.k, "timeValue": 26000, "optionDeliverablesList": deliverables}
        )

    def side(kind):
        return {
            f"{e}:{(e - DATE).days}": {str(k): [record(quote(kind, k, e))] for k in STRIKES} for e in EXPIRIES
        }

    underlying = {"symbol": "XYZ", "bid": SPOT - 1, "ask": SPOT + 1, "close": 990, "quoteTime": NOW * 1000}
    top = {"symbol": "XYZ", "underlying": underlying, "daysToExpiration": -1.0, "underlyingPrice": SPOT}
    return top | {"callExpDateMap": side("call"), "putExpDateMap": side("put")}


def last_trades(q, number=lambda value: value):
    prices = {"strike": number(q.k), "bid": number(q.bid), "ask": number(q.ask), "lastPrice": number(1)}
    return {
        "contractSymbol": q.occ,
        "lastTradeDate": number(NOW - 86400 * 9),
        "contractSize": "REGULAR",
    } | prices


UNDERLYING = {"symbol": "XYZ", "regularMarketPrice": SPOT, "regularMarketTime": NOW, "bid": 0, "ask": 0}
UNDERLYING |= {"regularMarketPreviousClose": 1000, "quoteType": "EQUITY", "corporateActions": []}


def quote_beside_options(number=lambda value: value):
    options = [
        {"expirationDate": quote("put", 1, e).unix, "hasMiniOptions": False}
        | {f"{kind}s": [last_trades(q, number) for q in quotes([e], [kind])] for kind in SIDES}
        for e in EXPIRIES
    ]
    result = {"underlyingSymbol": "XYZ", "strikes": STRIKES, "quote": UNDERLYING, "options": options}
    return {"optionChain": {"result": [result], "error": None}}


def parts_of_a_record(q):
    details = {
        "contract_type": q.kind,
        "expiration_date": str(q.e),
        "strike_price": q.k,
        "ticker": f"O:{q.occ}",
    }
    return {
        "day": {"close": 1, "last_updated": (NOW - q.days * 86400) * 10**9},
        "details": details | {"exercise_style": "american", "shares_per_contract": 100},
        "last_quote": {"ask": q.ask, "bid": q.bid, "last_updated": NOW * 10**9, "midpoint": q.mid},
        "last_trade": {"conditions": [209], "price": 1, "sip_timestamp": 5},
        "underlying_asset": {"price": SPOT, "ticker": "XYZ", "last_updated": NOW * 10**9},
    }


def sides_in_rows(call, put, record):
    return [
        {"strikePrice": k, "expiryDate": f"{e:%d-%b-%Y}"}
        | {call: record(quote("call", k, e)), put: record(quote("put", k, e))}
        for e in EXPIRIES
        for k in STRIKES
    ]


def group_rows():
    names = ["expirygroup", "expiryDate", "c_Bid", "c_Ask", "strike", "p_Bid", "p_Ask"]
    rows = []
    for e in EXPIRIES:
        rows.append(dict.fromkeys(names) | {"expirygroup": f"{e:%B %d, %Y}"})
        for c, p in ((quote("call", k, e), quote("put", k, e)) for k in STRIKES):
            cells = ["", f"{e:%b %d}", str(c.bid), str(c.ask), f"{c.k:,.2f}", str(p.bid), str(p.ask)]
            rows.append(dict(zip(names, cells, strict=True)))
    table = {"asOf": str(DATE), "headers": {name: name for name in names}, "rows": rows}
    return {"data": {"totalRecord": len(rows), "table": table}, "status": {"rCode": 200}}


def coin(q):
    prices = {"bid_price": q.bid / SPOT, "ask_price": q.ask / SPOT, "estimated_delivery_price": SPOT}
    name = f"XYZ-{q.e:%d%b%y}-{q.k:g}-{q.cp}".upper()
    return prices | {
        "instrument_name": name,
        "underlying_price": SPOT + q.days,
        "creation_timestamp": NOW * 1000,
    }


def text_numbers(q):
    prices = {"bid1Price": q.bid, "ask1Price": q.ask, "bid1Iv": 0.3, "indexPrice": SPOT}
    prices["underlyingPrice"] = SPOT + q.days
    return {"symbol": f"XYZ-{q.e:%d%b%y}-{q.k:g}-{q.cp}"} | {name: str(x) for name, x in prices.items()}


FRAME = pd.DataFrame(map(flat, quotes()))
DOCUMENTS = {
    "maps by expiry and strike": maps_by_expiry_and_strike(),
    "a quote beside the options": quote_beside_options(),
    "numbers with their display": quote_beside_options(lambda value: {"raw": value, "fmt": "?"}),
    "records in parts": {"results": [parts_of_a_record(q) for q in quotes()], "status": "OK"},
    "a list in wrappers": {
        "options": {
            "option": [
                {
                    "symbol": q.occ,
                    "type": "option",
                    "bid": q.bid,
                    "ask": q.ask,
                    "close": None,
                    "trade_date": 0,
                }
                | {"bid_date": NOW * 1000, "underlying": "XYZ", "greeks": {"updated_at": "2024-01-02 20:00"}}
                for q in quotes()
            ]
        }
    },
    "prices in coins": {
        "jsonrpc": "2.0",
        "id": 1,
        "result": [coin(q) for q in quotes()],
        "usIn": NOW * 10**6,
    },
    "numbers as text": {
        "result": {"category": "option", "list": list(map(text_numbers, quotes()))},
        "time": NOW,
    },
    "sides in each row": {
        "records": {
            "expiryDates": [str(e) for e in EXPIRIES],
            "data": sides_in_rows("CE", "PE", lambda q: {"bidprice": q.bid, "askPrice": q.ask, "pChange": 1}),
            "timestamp": f"{DATE:%d-%b-%Y} 15:30:00",
            "underlyingValue": SPOT,
        },
        "filtered": {"CE": {"totOI": 5}},
    },
    "sides with parts": {
        "date": str(DATE),
        "data": sides_in_rows(
            "call_options", "put_options", lambda q: {"market_data": {"bid_price": q.bid, "ask_price": q.ask}}
        ),
    },
    "keys for everything": {
        "XYZ": {
            str(DATE): {
                "last_price": SPOT,
                "chain": {
                    str(e): {
                        f"{k:f}": {
                            f"{q.cp.lower()}e": {
                                "top_bid_price": q.bid,
                                "top_ask_price": q.ask,
                                "last_price": 1,
                            }
                            for q in (quote(kind, k, e) for kind in SIDES)
                        }
                        for k in STRIKES
                    }
                    for e in EXPIRIES
                },
            }
        }
    },
    "the underlying's prices above, stamped at night": {
        "timestamp": "2024-01-04 02:15:33",
        "data": {"symbol": "XYZ", "current_price": SPOT, "bid": 0, "ask": 0, "prev_day_close": 1000}
        | {"options": [{"option": q.occ, "bid": q.bid, "ask": q.ask} for q in quotes()]},
    },
    "by symbol": {
        "snapshots": {
            q.occ: {"latestQuote": {"ap": q.ask, "bp": q.bid, "t": f"{DATE}T20:59:59.9Z"}} for q in quotes()
        }
    },
    "dated expirations": {
        "underlying": {"ticker": "XYZ", "price": SPOT, "date": str(DATE)},
        "expirations": [
            {"date": str(e), "quotes": [{"type": q.cp, "strike": q.k, "mid": q.mid} for q in quotes([e])]}
            for e in EXPIRIES
        ],
    },
    "group rows": group_rows(),
    "a list for each field": {"s": "ok", "spot": SPOT} | FRAME.to_dict("list"),
    "names and rows": {"securities": {"columns": list(FRAME), "data": FRAME.to_numpy().tolist()}},
    "rows alone": [list(FRAME), *FRAME.to_numpy().tolist()],
    **{f"pandas {how}": json.loads(FRAME.to_json(orient=how)) for how in ("columns", "index", "table")},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTS)
def test_layout(name):
    chain = read(json.dumps(DOCUMENTS[name]))
    if chain.calendar.name == "daily":
        chain.quotes["maturity"] += 0.5 / 365  # from 20:00 to 08:00 UTC
    assert_is_market(chain)
    assert chain.dropped.empty
    assert [warning for warning in chain.warnings if "multiplied by the spot" not in warning] == []


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("a quote beside the options", "regularMarketPrice"),
        ("keys for everything", "last_price"),
        ("the underlying's prices above, stamped at night", "current_price"),
    ],
)
def test_parsed_json_states_the_spot_above_the_records(name, source):
    chain = cevjax.read_chain(DOCUMENTS[name])
    assert_is_market(chain)
    assert (source in chain.spot_source, chain.underlying) == (True, "XYZ")


def test_json_lines_in_utf_16():
    chain = read("\r\n".join(["// saved", *(json.dumps(flat(q)) for q in quotes())]).encode("utf-16"))
    assert_is_market(chain)
    assert list(chain.quotes["line"]) == list(range(1, 17))


def test_pairs_of_frames():
    def frames(expiry):
        return [pd.DataFrame(map(last_trades, quotes([expiry], [kind]))) for kind in SIDES]

    options = namedtuple("Options", ["calls", "puts", "underlying"])
    assert_is_market(cevjax.read_chain([options(*frames(e), UNDERLYING) for e in EXPIRIES]))
    calls, puts = (frame.drop(columns="contractSymbol") for frame in frames(EXPIRIES[0]))
    assert_is_market(cevjax.read_chain((calls, puts), date=DATE, expiry=EXPIRIES[0]), expiries=EXPIRIES[:1])


def test_unknown_names_can_be_mapped():
    text = json.dumps(
        {"daten": [{"art": q.cp, "ziel": q.k, "tage": q.days, "kurs": q.mid} for q in quotes()]}
    )
    with pytest.raises(ValueError, match="--column"):
        read(text)
    assert_is_market(read(text, columns={"strike": "ziel", "days": "tage", "price": "kurs"}))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 40 + "]" * 40, "nested more than"),
        ('{"a":' * 100_000 + "1" + "}" * 100_000, "nested more than"),
        ('{"error": "no such symbol"}', "no records.*no such symbol"),
        ("{'strike': 1}", "not valid JSON"),
    ],
    ids=["deep", "past the interpreter's limit", "an error's reply", "Python's repr"],
)
def test_refusals(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_limits_hold_for_the_table_that_the_json_becomes(monkeypatch):
    document = {"remark": "x" * 1000, "quotes": [flat(q) for q in quotes()]}
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="past the limit"):
        read(json.dumps(document))
    monkeypatch.setattr(sources, "MAX_ROWS", 10)
    with pytest.raises(ValueError, match="10 rows"):
        cevjax.read_chain(document["quotes"])
