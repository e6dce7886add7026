"""What the reader decides about a chain, and that it says so."""

import datetime as dt

import pandas as pd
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
    read,
    says,
)


def test_a_clean_file_gives_no_warning():
    chain = read(PLAIN)
    assert list(chain.quotes) == ["line", "kind", "strike", "expiry", "maturity", "bid", "ask", "price"]
    assert list(chain.quotes["line"]) == list(range(2, 18))
    assert (chain.date, chain.day_count, chain.warnings) == (DATE, "ACT/365", ())


def test_every_dropped_quote_has_its_reason():
    bad = {
        "2024-01-19,put,900,,": "no quote",
        "2024-01-19,put,901,0,0": "no quote",
        "2024-01-19,put,902,0,0.05": "zero bid",
        "2024-01-19,put,903,2,1": "crossed",
        "2024-01-03,put,904,1,2": "expired",
        "2024-01-19,put,950,1,20": "duplicate",
        "2024-01-19,pot,905,1,2": "unreadable",
        "2024-01-19,put,9o6,1,2": "unreadable",
        "2024-01-19,put,907,1,two": "unreadable",
        "2024-01-19,put,1,908,1,2": "unreadable",
        "soon,put,909,1,2": "unreadable",
    }
    chain = read(PLAIN + "".join(f"{DATE},{row},{SPOT}\n" for row in bad))
    assert_is_market(chain)
    assert list(chain.dropped["reason"]) == list(bad.values())
    assert says(chain.warnings, "5 quotes are unreadable", "line 24")
    assert says(chain.warnings, "another price", "line 23")


def test_drop_moves_quotes_and_leaves_the_original():
    chain = read(PLAIN)
    smaller = chain.drop(chain.quotes["strike"] > 1050, "far").drop([True] + [False] * 11, "first")
    assert smaller.dropped_counts() == {"far": 4, "first": 1}
    assert (len(smaller.quotes), len(chain.quotes), chain.dropped_counts()) == (11, 16, {})
    with pytest.raises(ValueError, match="16 quotes"):
        chain.drop([True], "short")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "standard", "other"),
    [
        ("root", "XYZ", "XYZ1"),
        ("ss_flag", "0", "1"),
        ("contractSize", "REGULAR", "MINI"),
        ("multiplier", "100", "10"),
    ],
)
def test_adjusted_contracts(header, standard, other):
    rows = long_rows(f"{other},{{d}},{{e}},{{kind}},{{k}},1,1.1,{{s}}") + long_rows(f"{standard},{ROW}")
    chain = read(f"{header},{HEADER}{rows}")
    assert_is_market(chain)
    assert chain.dropped_counts() == {"adjusted or mini contract": 16}


def test_several_underlyings():
    text = f"ticker,{HEADER}ABC,{DATE},2024-01-19,put,50,1,2,51\n" + long_rows(f"XYZ,{ROW}")
    chain = read(text)
    assert_is_market(chain)
    assert chain.dropped_counts() == {"other underlying": 1}
    assert says(chain.warnings, "Took XYZ", "--underlying")
    assert read(text, underlying="abc").spot == 51
    with pytest.raises(ValueError, match="XYZ, ABC"):
        read(text, underlying="DEF")


def test_several_snapshots():
    early = "{e},{kind},{k},{bid},{mid},1020"
    text = HEADER + long_rows(f"2024-01-02 16:00,{early}") + long_rows(f"{DATE} 10:00,{early}")
    text += long_rows(ROW.replace("{d}", "{d} 16:00")) + f"{DATE} 10:00,2024-01-19,put,5,1,2,1000\n"
    chain = read(text)
    assert_is_market(chain)
    assert chain.dropped_counts() == {"other snapshot": 33}
    assert says(chain.warnings, "Took 2024-01-03 16:00", "--snapshot")
    assert len(read(text, snapshot="10:00").quotes) == 17
    assert read(text, snapshot="2024-01-02").date == read(text, date="2024-01-02").date == dt.date(2024, 1, 2)
    with pytest.raises(ValueError, match="--snapshot can be 2024-01-03 16:00"):
        read(text, snapshot="11:00")


def test_times_of_last_change_are_one_snapshot():
    rows = [row.replace(",", f"T15:59:{i:02}Z,", 1) for i, row in enumerate(long_rows(ROW).splitlines())]
    assert_is_market(read(HEADER + "\n".join(rows)))


def test_weekend_download_means_friday():
    chain = read(PLAIN.replace(str(DATE), "2024-01-07"))
    assert chain.date == dt.date(2024, 1, 5)
    assert chain.quotes["maturity"][0] == 14 / 365
    assert says(chain.notes, "weekend")
    assert read(PLAIN, date="2024-01-07").date == dt.date(2024, 1, 7)


def test_old_saturday_expiry_counts_to_friday():
    chain = read("date,exdate,cp_flag,strike,mid,spot\n20130814,20130817,P,100,1,100\n")
    assert (chain.quotes["maturity"][0], chain.quotes["expiry"][0]) == (2 / 365, pd.Timestamp("2013-08-17"))


def test_symbol_outranks_the_expiry_column():
    chain = read(f"symbol,{HEADER}" + long_rows("{occ}," + ROW.replace("{e}", "2024-01-18")))
    assert_is_market(chain)
    assert says(chain.warnings, "contradicts the contract symbol")


def test_missing_spot_is_inferred_and_a_wrong_one_is_questioned():
    inferred = read(PLAIN.replace("spot", "other"))
    assert_is_market(inferred)
    assert "parity" in inferred.spot_source
    given = read(PLAIN, spot=1000)
    assert given.spot == 1000
    assert says(given.warnings, "parity gives 1020.5")


def test_one_expiry_can_be_kept():
    chain = read(PLAIN, expiry=EXPIRIES[1])
    assert_is_market(chain, expiries=EXPIRIES[1:])
    assert chain.dropped_counts() == {"other expiry": 8}


PUTS = {"kinds": ["put"], "expiries": EXPIRIES[:1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "row", "which", "flag", "options"),
    [
        (
            "kind,strike,mid,date",
            "{kind},{k},{mid},{d}",
            {"expiries": EXPIRIES[:1]},
            "--expiry",
            {"expiry": "2024-01-19"},
        ),
        ("kind,strike,mid,expiry", "{kind},{k},{mid},{e}", {}, "--date", {"date": DATE}),
        ("kind,strike,mid,days", "{kind},{k},{mid},{days}", PUTS, "--spot", {"spot": SPOT}),
        ("spot,strike,mid,days", "{s},{k},{mid},{days}", PUTS, "--kind", {"kind": "put"}),
        (
            "kind,strike,mid,maturity",
            "{kind},{k},{mid},{days}",
            {},
            "days=maturity",
            {"columns": {"days": "maturity"}},
        ),
        ("kind,strike,mid,days", "{kind},{k},{mid}e2,{days}", {}, "--price-scale", {"price_scale": 100}),
        ("kind,strike,mid,days", "{kind},{k}e2,{mid},{days}", {}, "--strike-scale", {"strike_scale": 100}),
        (
            "kind,strike,strike,mid,days",
            "{kind},{k},1,{mid},{days}",
            {},
            "strike=#2",
            {"columns": {"strike": "#2"}},
        ),
        (
            "kind,strike,bid,ask,last,days",
            "{kind},{k},0,0,{mid},{days}",
            {},
            "no usable quotes.*price=last",
            {"columns": {"price": "last"}},
        ),
    ],
)
def test_the_refusal_names_the_flag_that_settles_it(header, row, which, flag, options):
    text = f"{header}\n{long_rows(row, **which)}"
    with pytest.raises(ValueError, match=flag):
        read(text)
    assert_is_market(read(text, **options), **which)


def test_swapped_labels_are_refused():
    with pytest.raises(ValueError, match="swapped"):
        read(PLAIN.replace("call", "x").replace("put", "call").replace(",x,", ",put,"))


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ("Symbol: ABC", "Symbol: XYZ", "other underlying"),
        ("As of 2024-01-02", f"As of {DATE}", "other snapshot"),
    ],
)
def test_titles_tell_pasted_files_apart(first, second, reason):
    header = "kind,strike,days,mid\n"
    chain = read(f"{first}\n{header}put,50,30,1\n{second}\n{header}" + long_rows("{kind},{k},{days},{mid}"))
    assert_is_market(chain)
    assert chain.dropped_counts() == {reason: 1}


def test_inferred_spot_leaves_out_the_carry():
    chain = read("years,strike,call,put\n0.25,100,6,5\n0.5,100,9,7\n")
    assert chain.spot == pytest.approx(100)
    assert says(chain.warnings, "inferred", "--spot")


def test_expiry_months_need_the_day():
    header, row = "kind,strike,maturity,mid\n", "{kind},{k},{e:%Y%m},{mid}"
    one = header + long_rows(row, expiries=EXPIRIES[:1])
    with pytest.raises(ValueError, match=r"'202401'.*--expiry"):
        read(one, date=DATE)
    assert_is_market(read(one, date=DATE, expiry=EXPIRIES[0]), expiries=EXPIRIES[:1])
    with pytest.raises(ValueError, match="write the expiries"):
        read(header + long_rows(row), date=DATE, expiry=EXPIRIES[0])
