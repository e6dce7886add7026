"""A header is only a guess: the numbers have to bear it out."""

import datetime as dt

import pytest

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


def rows(row, **which):
    return "".join(",".join(map(str, row(q))) + "\n" for q in quotes(**which))


@pytest.mark.parametrize(
    ("header", "cell"),
    [("S", lambda q: 3 * q.k % 1700), ("Stock", lambda q: 100), ("spot", lambda q: SPOT * 4)],
    ids=["not one value", "a lot size", "before a split"],
)
def test_a_spot_that_fails_gives_way_to_the_next(header, cell):
    text = f"kind,strike,days,mid,{header},Close of Underlying\n"
    chain = read(text + rows(lambda q: [q.kind, q.k, q.days, q.mid, cell(q), SPOT]))
    assert_is_market(chain)
    assert "Close of Underlying" in chain.spot_source


def test_a_stated_spot_far_from_parity_is_passed_over_with_a_warning():
    chain = read(PLAIN.replace(str(SPOT), "2041"))
    assert_is_market(chain)
    assert says(chain.warnings, "Passed over", "2041")


def test_without_pairs_a_failed_spot_is_refused():
    text = "kind,strike,days,mid,S\n" + rows(lambda q: [q.kind, q.k, q.days, q.mid, 500], kinds=["put"])
    with pytest.raises(ValueError, match=r"500.*--spot"):
        read(text)
    assert_is_market(read(text, spot=SPOT), kinds=["put"])


def test_of_forwards_by_expiry_the_first_stands_for_the_spot():
    text = HEADER + rows(lambda q: [DATE, q.e, q.kind, q.k, q.bid, q.ask, SPOT + (q.days - 16) / 4])
    assert_is_market(read(text))


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["call", "put"], ["put"]])
@pytest.mark.parametrize("first", [lambda q: 50 * q.mid, lambda q: "", lambda q: 2000 - q.k])
def test_a_price_that_fails_gives_way_to_the_next(first, kinds):
    text = "kind,strike,days,spot,premium,close\n"
    text += rows(lambda q: [q.kind, q.k, q.days, SPOT, first(q), q.mid], kinds=kinds)
    assert_is_market(read(text), kinds=kinds)


def test_if_no_price_passes_the_flags_are_named_and_work():
    text = "kind,strike,days,premium\n" + rows(lambda q: [q.kind, q.k, q.days, 50 * q.mid])
    with pytest.raises(ValueError, match=r"'premium'.*50 per unit.*--price-scale.*--column price"):
        read(text)
    assert_is_market(read(text, price_scale=50))
    assert says(read(text, spot=SPOT, columns={"price": "premium"}).warnings, "do not follow")


@pytest.mark.parametrize("header", ["timestamp", "date"])
def test_times_that_differ_by_contract_are_not_snapshots(header):
    text = f"kind,strike,expiry,mid,{header}\n"
    text += rows(lambda q: [q.kind, q.k, q.e, q.mid, DATE - dt.timedelta(days=q.k // 10)])
    with pytest.raises(ValueError, match=f"'{header}'.*--date"):
        read(text)
    assert_is_market(read(text, date=DATE))


def test_two_quotes_a_day_are_no_chain():
    text = HEADER + "".join(
        f"2024-01-0{day},2024-01-19,{kind},1000,9,10,1000\n" for day in "12345" for kind in "CP"
    )
    with pytest.raises(ValueError, match=r"2 of 10 quotes.*--snapshot"):
        read(text)
    assert len(read(text, snapshot="2024-01-05").quotes) == 2


def test_coins_trade_at_the_weekend():
    chain = read("symbol,mid,date\n" + long_rows("ETH-{e:%y%m%d}-{k:g}-{cp},{mid},2024-01-06"))
    assert (chain.date, chain.exercise) == (dt.date(2024, 1, 6), "european")


def test_a_stray_late_row_is_not_the_latest_snapshot():
    chain = read(PLAIN + f"2024-01-04,2024-01-19,put,950,1,2,{SPOT}\n")
    assert_is_market(chain)
    assert chain.dropped_counts() == {"other snapshot": 1}


TRADES = "kind,strike,expiry,mid,last trade date\n"
TRADES += rows(lambda q: [q.kind, q.k, q.e, q.mid, DATE + dt.timedelta(days=int(q.k == 950 and q.cp == "C"))])


def test_a_few_late_trades_do_not_move_the_date():
    assert_is_market(read(TRADES))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (TRADES, "xyz_2024-01-05.csv"),
        (f"As of 2024-01-05\n{EXPIRIES[0]} (16)\nkind,strike,mid,spot\nput,1000,9,{SPOT}\n", ""),
    ],
    ids=["name against trades", "title against days"],
)
def test_a_stated_date_outranks_an_inferred_one(text, name):
    assert read(text, name).date == dt.date(2024, 1, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "header",
    [
        "Effective Date,Date of Expiry,Type of Option,Price (Strike),Price Bid,Price Ask,Price of Underlying",
        "DATE_QUOTE,DT_EXP,PUT_CALL,PX_STRIKE,PX_BID,PX_ASK,PX_UNDL",
        "observationDate,expirationDate,cp,strike,bid,ask,underlierLast",
    ],
)
def test_headers_by_their_words(header):
    chain = read(f"{header}\n{long_rows(ROW)}")
    assert_is_market(chain)
    assert "column" in chain.spot_source


@pytest.mark.slow
@pytest.mark.parametrize("row", ['"{k:,.2f}{cp}",{mid}s', "{cp}{k},c{mid}", "{k} {kind},{mid}*"])
def test_marks_beside_numbers(row):
    assert_is_market(read("days,strike,last\n" + long_rows("{days}," + row)))


@pytest.mark.slow
@pytest.mark.parametrize("future", ["STF,,,1022", "FUTIDX,XX,0,1022", "XYZ24JANFUT,,,1022"])
def test_futures_are_counted_as_such(future):
    text = f"DTE,FinInstrmTp,OptnTp,StrkPric,SttlmPric\n16,{future}\n" + long_rows(
        "{days},STO,{cp}E,{k},{mid}"
    )
    chain = read(text)
    assert_is_market(chain)
    assert (chain.dropped_counts(), chain.warnings) == ({"future": 1}, ())


def by_root(root, **which):
    return long_rows("{d},{occ},{bid},{ask}", **which).replace("XYZ", root)


def test_morning_and_evening_roots_are_different_contracts():
    chain = read("date,symbol,bid,ask\n" + by_root("SPXW") + by_root("SPX", expiries=EXPIRIES[:1]))
    assert (len(chain.quotes), chain.underlying, chain.warnings) == (24, "SPX", ())
    assert sorted(set(chain.quotes["maturity"] * 365)) == pytest.approx([16 - 6.5 / 24, 16, 156])


def test_a_column_tells_morning_from_evening():
    chain = read(f"am_settlement,{HEADER}" + long_rows(f"0,{ROW}") + long_rows(f"1,{ROW}"))
    assert chain.quotes["maturity"].nunique() == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("root", "style", "given", "expected"),
    [
        ("XYZ", "", None, None),
        ("1XYZ", "", None, None),
        ("SPX", "", None, "european"),
        ("BTC", "", None, None),  # with such symbols, the fund
        ("NANOS", "", None, "european"),
        ("TXO", "", None, None),
        ("XYZ", "E", None, "european"),
        ("SPX", "american", None, "american"),
        ("SPX", "E", "american", "american"),
    ],
)
def test_exercise_style(root, style, given, expected):
    text = "date,symbol,bid,ask,style\n" + by_root(root).replace("\n", f",{style}\n")
    chain = read(text, exercise=given)
    assert_is_market(chain)
    assert (chain.underlying, chain.exercise) == (root, expected)
    assert says(chain.notes, "European", "--exercise") == (expected == "european")
