import datetime as dt
import io
import json
from pathlib import Path

import pandas as pd
import pytest

from cevjax.tables.dialect import Dialect
from cevjax.tables.errors import TableError
from cevjax.tables.positions.instruments import parse_instrument
from cevjax.tables.positions.moves import read_moves
from cevjax.tables.positions.reader import read_positions

FILES = Path(__file__).parent / "files"
DAY = dt.date(2024, 3, 5)
SHARES = ("QQB", "share", None, None, 100, 80.0)
PUTS = ("QQB", "put", 78, "2024-04-19", -3, 1.76)
CALLS = ("QQB", "call", 84, "2024-06-21", 2, 3.02)


def read(source, **dialect):
    return read_positions(io.StringIO(source) if isinstance(source, str) else source, Dialect(**dialect))


def held(positions):
    rows = positions.rows.assign(expiry=positions.rows["expiry"].dt.strftime("%Y-%m-%d"))
    assert set(rows["fault"]) == {""}
    rows = rows[["underlying", "kind", "strike", "expiry", "quantity", "price"]]
    return [tuple(None if pd.isna(x) else x for x in row) for row in rows.to_numpy().tolist()]


@pytest.mark.parametrize(
    ("name", "expected", "date", "cash"),
    [
        ("ibkr_tws", [PUTS, CALLS], None, 5000),
        ("ibkr_statement", [SHARES, PUTS, CALLS], DAY, 0),
        ("thinkorswim", [SHARES, PUTS, CALLS], DAY, 5000),
        ("schwab", [SHARES, PUTS, CALLS], DAY, 5000),
        ("tastytrade", [PUTS, CALLS, ("/QQM4", "put", 390, "2024-04-19", -1, 9.3)], DAY, 0),
        ("two_underlyings", [PUTS, ("QQC", "put", 390, "2024-04-19", 1, 8.83)], None, 0),
    ],
)
def test_brokers_files(name, expected, date, cash):
    positions = read(FILES / f"{name}.csv")
    assert (held(positions), positions.date, sum(positions.cash.values())) == (expected, date, cash)
    assert set(positions.rows.loc[positions.rows["kind"] != "share", "multiplier"].dropna()) <= {100}


LAYOUTS = {
    "a type of account, a money fund and a footer": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,Current Value,Type
Z00000000,Own,SPAXX**,HELD IN MONEY MARKET,,,,$5000.00,Cash,
Z00000000,Own,QQB,QQB HOLDINGS,100,$80.00,+$0.20,$8000.00,Cash,
Z00000000,Own, -QQB240419P78,QQB APR 19 2024 $78 PUT,-3,$1.76,-$0.02,-$528.00,Margin,
Z00000000,Own, -QQB240621C84,QQB JUN 21 2024 $84 CALL,2,$3.02,+$0.02,$604.00,Margin,

"The data in this spreadsheet, as of any date, is for information."
"Date downloaded 03/05/2024 3:45 PM ET"
""",
    "a summary above, and lots under their position": """\
Account Summary
Account,Net Account Value,Total Gain $
Brokerage -0000,13076.00,646.00

Symbol,Security type(s),Sort by,Sort order,
,All,Symbol,Asc,

Symbol,Last Price $,Change %,Quantity,Price Paid $,Value $
QQB,80.00,0.25,100.0000,75.00,8000.00
   01/02/2024,80.00,0.25,60.0000,74.00,4800.00
   01/09/2024,80.00,0.25,40.0000,76.50,3200.00
QQB Apr 19 '24 $78 Put,1.76,0,-3.0000,2.10,-528.00
QQB Jun 21 '24 $84 Call,3.02,0,2.0000,2.80,604.00
CASH,,,,,5000.00,
TOTAL,,,,7430.00,13076.00,

Generated at Mar 5 2024 03:45 PM ET
""",
    "named sections with lots and trades": """\
Statement,Header,Field Name,Field Value
Statement,Data,WhenGenerated,"2024-03-07, 02:10:00 EST"
Statement,Data,Period,"March 1, 2024 - March 5, 2024"
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Open,Quantity,Mult,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,QQB,-,100,1,80,8000
Open Positions,Data,Lot,Stocks,USD,QQB,"2024-01-02, 10:00:00",100,,80,8000
Open Positions,Total,,Stocks,USD,,,,,,8000
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Close Price,Value
Open Positions,Data,Summary,Equity and Index Options,USD,QQB 19APR24 78 P,-3,100,1.76,-528
Open Positions,Data,Lot,Equity and Index Options,USD,QQB 19APR24 78 P,-3,,1.76,-528
Open Positions,Data,Summary,Equity and Index Options,USD,QQB 21JUN24 84 C,2,100,3.02,604
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Proceeds
Trades,Data,Order,Stocks,USD,QQB,"2024-03-04, 10:00:00",40,79,-3160
""",
    "titled sections": """\
Account Statement for 00000000 (margin) since 2/1/24 through 3/5/24

Account Trade History
,Exec Time,Spread,Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,Price
,2/14/24 10:00:00,SINGLE,SELL,-3,TO OPEN,QQB,19 APR 24,78,PUT,2.10

Equities
Symbol,Description,Qty,Trade Price,Mark,Mark Value
QQB,QQB HOLDINGS COM,+100,75.00,80.00,"$8,000.00"
,OVERALL TOTALS,,,,"$8,000.00"

Options
Symbol,Option Code,Exp,Strike,Type,Qty,Trade Price,Mark,Mark Value
QQB,QQB240419P78,19 APR 24,78,PUT,-3,2.10,1.76,($528.00)
QQB,QQB240621C84,21 JUN 24,84,CALL,+2,2.80,3.02,$604.00

Profits and Losses
Symbol,Description,P/L Open,P/L Day,Mark Value
QQB,QQB HOLDINGS COM,$646.00,$20.00,"$8,076.00"
""",
    "a heading that sums up the shares": """\
Position Statement for 00000000 on 3/5/24 15:45:00
Instrument,Qty,Days,Trade Price,Mark
QQB,+100,,75.00,80.00
QQB HOLDINGS COM,+100,,75.00,80.00
100 19 APR 24 78 PUT,-3,45,2.10,1.76
100 (Quarterlys) 21 JUN 24 84 CALL,+2,108,2.80,3.02

OVERALL P/L YTD,$646.00
AVAILABLE DOLLARS,"$1,000.00"
""",
    "a column for everything": """\
AccountID,AssetClass,Symbol,UnderlyingSymbol,Multiplier,Strike,Expiry,Put/Call,ReportDate,Quantity,MarkPrice,Side
U0000000,STK,QQB,,1,0,,,20240305,100,80,Long
U0000000,OPT,QQB   240419P00078000,QQB,100,78,20240419,P,20240305,-3,1.76,Short
U0000000,OPT,QQB   240621C00084000,QQB,100,84,20240621,C,20240305,2,3.02,Long
""",
    "sides, quotes and decimal commas": """\
Stand 05.03.2024
Date;Underlying;Type;Strike;Expiry;Long/Short;Contracts;Bid;Ask;Last
05.03.2024;QQB;Stock;;;Long;100;;;80,00
05.03.2024;QQB;Put;78,00;19.04.2024;Short;3;1,76;1,76;2,50
05.03.2024;QQB;Call;84,00;21.06.2024;Long;2;3,02;3,02;
;Total;;162,00;;;105;4,78;4,78;82,50
""",
    "transactions below": """\
As of 2024-03-05
Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,
00000000,QQB TOTAL RETURN HOLDINGS,QQB,100,80,8000,
00000000,FEDERAL MONEY FUND,VMFXX,5000,1,5000,
00000000,PUT QQB HOLDINGS $78 EXP 04/19/24,QQB 240419 P 78.00,-3,1.76,-528,
00000000,CALL QQB HOLDINGS $84 EXP 06/21/24,QQB 240621 C 84.00,2,3.02,604,

Account Number,Trade Date,Transaction Type,Investment Name,Symbol,Shares,Share Price,Principal Amount
00000000,2024-01-02,Buy,QQB HOLDINGS,QQB,100,75,-7500
""",
    "the side in the kind": """\
Ticker,Position Type,Strike Price,Expiration Date,Quantity,Current Price,Current Option Price,As Of
QQB,long_stock,,,100,80,,2024-03-05
QQB,short_put,78,2024-04-19,3,80,1.76,2024-03-05
QQB,Long Call,84,2024-06-21,2,80,3.02,2024-03-05
""",
    "json": json.dumps(
        [
            {
                "symbol": symbol,
                "qty": str(qty),
                "side": side,
                "current_price": str(price),
                "as_of": "2024-03-05",
            }
            for symbol, qty, side, price in [
                ("QQB", 100, "long", 80),
                ("QQB240419P00078000", 3, "short", 1.76),
                ("QQB240621C00084000", 2, "long", 3.02),
            ]
        ]
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts_are_found_by_meaning(layout):
    positions = read(LAYOUTS[layout])
    assert (held(positions), positions.date) == ([SHARES, PUTS, CALLS], DAY)


@pytest.mark.parametrize(
    "text",
    [
        "QQB 240419P78",
        ".QQB240419P78",
        "QQB19Apr24P78.00",
        "QQB P78.00 19APR24",
        "QQB $78 Put 4/19/2024",
        "QQB Apr19'24 78 PUT",
        "QQB 78 Put 2024-04-19",
        "PUT (QQB) QQB HOLDINGS APR 19 24 $78 (100 SHS)",
        "QQB US 04/19/24 P78 Equity",
    ],
)
def test_spellings_of_an_option(text):
    assert parse_instrument(text)[:4] == ("QQB", "put", 78, dt.date(2024, 4, 19))


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("QQB,put,78,2024-04-19,,1.76", "quantity is missing"),
        ("QQB,put,78,2024-04-19,three,1.76", "quantity is 'three'"),
        ("QQB,put,,2024-04-19,1,1.76", "strike is missing"),
        ("QQB,,78,2024-04-19,1,1.76", "put from call"),
        ("QQB,straddle,78,2024-04-19,1,1.76", "kind is 'straddle'"),
        ("QQB,straddle,,,1,1.76", "kind is 'straddle'"),
        ("QQB,put,78,soon,1,1.76", "expiry is 'soon'"),
        ("QQB,put,78,2024-04-19,1,-1.76", "price is negative"),
        ("QQB,put,78,2024-04-19,1,000,1.76", "more cells"),
        (",put,78,2024-04-19,1,1.76", "underlying is missing"),
        ("T 4.5,bond,,,1000,99.5", "only shares"),
        ("QQB,share,,,,", "quantity is missing"),
        ("QQB,put,,,,", "quantity is missing"),
    ],
)
def test_a_row_that_cannot_be_read_keeps_its_place(row, fault):
    rows = read(f"underlying,kind,strike,expiry,quantity,price\nQQB,call,84,2024-06-21,2,3\n\n{row}\n").rows
    assert rows.index.tolist() == [2, 4] and rows["fault"][2] == "" and fault in rows["fault"][4]


@pytest.mark.parametrize("symbol", ["QQB/19J24P78:xcbf", "QQB 78P", "QQB APR 78 PUT", "QQB240431P00078000"])
def test_an_unknown_symbol_does_not_pass_for_shares(symbol):
    row = read(f"Symbol,Quantity,Price\n{symbol},-3,1.76\n").rows.iloc[0]
    assert row["kind"] == "" and row["fault"]


def test_a_bond_is_neither_shares_nor_part_of_the_heading_above():
    lines = [
        "Instrument,Qty,Mark",
        "QQB,,",
        "100 19 APR 24 78 PUT,-3,1.76",
        "912345AB7,,",
        "A NOTE,5,99",
        "912345AC5,5,99",
    ]
    rows = read("\n".join(lines)).rows
    assert rows["kind"].tolist() == ["put", "", ""] and (rows["fault"] != "").tolist() == [False, True, True]


def test_a_ticker_with_only_a_value_is_a_faulty_position():
    positions = read("Symbol,Qty,Price,Value\nQQB,--,--,8000\nQQD,,,\nQQC,1,400,400\n")
    assert positions.rows["fault"].to_dict() == {2: "the quantity is missing", 4: ""}
    assert positions.notes == ("Left out text, on line 3.",)


def test_an_unknown_side_is_not_taken_for_long():
    assert "side is 'Verkauf'" in read("Symbol,Side,Qty,Price\nQQB,Verkauf,1,80\n").rows["fault"][2]


def test_shares_named_like_cash_or_a_total_are_shares():
    rows = read(
        "Symbol,Description,Qty,Price\nCASH,A BANK,10,50\nTTE,TOTAL SE,5,60\nSUM,MATERIALS,1,40\n"
    ).rows
    assert rows["underlying"].tolist() == ["CASH", "TTE", "SUM"] and set(rows["kind"]) == {"share"}


def test_spellings_of_one_underlying_are_joined():
    text = "Symbol,Qty,Price\nBRKB240419P00400000,1,5\nBRK.B,10,400\nSPXW240419P05000000,1,50\n"
    assert read(text).rows["underlying"].tolist() == ["BRK.B", "BRK.B", "SPX"]


def test_lots_count_where_nothing_sums_them_up():
    assert (
        read("Level of Detail,Symbol,Qty,Price\nLOT,QQB,60,80\nLOT,QQB,40,80\n").rows["quantity"].sum() == 100
    )


def test_columns_can_be_mapped():
    text = "what,how many,at\nQQB240419P00078000,-3,1.76\n"
    with pytest.raises(TableError, match="--column quantity=HEADER"):
        read(text)
    assert held(read(text, columns={"symbol": "what", "quantity": "how many", "price": "#3"})) == [PUTS]


def test_an_ambiguous_date_is_asked_about():
    with pytest.raises(TableError, match="--date-order"):
        read("Positions as of 03/05/2024\nSymbol,Qty,Price\nQQB240621P00078000,-3,1.76\n")
    assert read("Positions as of 03/05/2024\nSymbol,Qty,Price\nQQB240419P00078000,-3,1.76\n").date == DAY


def test_moves_are_by_underlying_or_for_all():
    table = "date,QQB,spot,QQC vol (%)\n2024-01-02,,,\n2024-01-03,1%,0.02,3\n2024-01-04,-0.01,0,-1\n"
    moves = read_moves(io.StringIO(table), ["QQB", "QQC"])
    assert {what: {name: x.tolist() for name, x in each.items()} for what, each in moves.items()} == {
        "spot": {"QQB": [0.01, -0.01], "QQC": [0.02, 0]},
        "volatility": {"QQB": [0, 0], "QQC": [0.03, -0.01]},
    }


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("QQB\n0.01\n", "no column for QQC"),
        ("QQB,QQC\n80,400\n81,402\n", "not levels"),
        ("QQB,QQC\n0.01,0.01\n0.01,\n", "line 3"),
        ("ticker,spot\nQQB,0.01\nQQC,0.02\n", "a row for each scenario"),
    ],
)
def test_moves_that_would_mislead_are_refused(table, message):
    with pytest.raises(TableError, match=message):
        read_moves(io.StringIO(table), ["QQB", "QQC"])
