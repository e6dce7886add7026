import datetime as dt
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cevjax
from cevjax.risk.portfolio import RiskWarning

HEADER = "underlying,kind,strike,expiry,quantity,price"


def book_of(*rows, header=HEADER, **keywords):
    return cevjax.Portfolio(
        io.StringIO("\n".join([header, *rows])), **{"rate": 0.03, "date": "2024-03-05"} | keywords
    )


@pytest.mark.parametrize("name", ["ibkr_statement", "thinkorswim", "schwab"])
def test_a_brokers_file_and_a_rate_are_enough(files, name):
    book = cevjax.Portfolio(files / f"{name}.csv", rate=0.03)
    sigma = book.positions["implied_volatility"].to_numpy()[1:]
    option = cevjax.Option([78, 84], [45 / 365, 108 / 365], ["put", "call"])
    each, size = cevjax.greeks(option, cevjax.CEV(80.0, sigma, 0.0, 0.03)), np.array([-300, 200])
    np.testing.assert_allclose(each.price, [1.76, 3.02], rtol=1e-6)
    delta = 100 + size @ each.delta
    expected = [
        8076,
        delta,
        80 * delta,
        size @ each.gamma * 64,
        size @ each.vega / 100,
        size @ each.theta / 365,
    ]
    np.testing.assert_allclose(
        book.greeks().loc["QQB"].tolist(), [*expected, size @ each.rho / 100, True], rtol=1e-6
    )


def test_greeks_net_by_expiry_and_moneyness(files):
    book = cevjax.Portfolio(files / "schwab.csv", rate=0.03)
    _, put, call = book.greeks("position")["vega"]
    assert book.greeks("expiry").loc["QQB", "vega"].tolist() == [put, call, 0]
    assert book.greeks("moneyness").loc["QQB", "vega"].iloc[:2].to_dict() == {
        "97-103%": put,
        "103-110%": call,
    }
    assert book.greeks("book")["vega"].item() == pytest.approx(put + call) and "delta" not in book.greeks(
        "book"
    )


def test_what_a_file_lacks_is_asked_for(files):
    with pytest.raises(ValueError, match="--date"):
        cevjax.Portfolio(files / "ibkr_tws.csv", rate=0.03)
    with pytest.raises(ValueError, match="--rate"):
        cevjax.Portfolio(files / "schwab.csv")
    with pytest.raises(ValueError, match="single --spot cannot serve QQB, QQC"):
        cevjax.Portfolio(files / "two_underlyings.csv", rate=0.03, date="2024-03-05", spot=80)
    with pytest.raises(ValueError, match="--multiplier /QQM4=SIZE"):
        cevjax.Portfolio(files / "tastytrade.csv", rate=0.03, multiplier=50)
    book = cevjax.Portfolio(files / "ibkr_tws.csv", rate=0.03, date="2024-03-05")
    assert book.unvalued["status"].tolist() == ["the spot is missing; pass --spot QQB=PRICE"] * 2


def test_an_option_on_a_future_has_no_carry_and_no_usual_size(files):
    book = cevjax.Portfolio(files / "tastytrade.csv", rate=0.03)
    assert book.unvalued.index.tolist() == [4] and "--multiplier /QQM4=SIZE" in book.unvalued["status"][4]
    book = cevjax.Portfolio(files / "tastytrade.csv", rate=0.03, multiplier={"/QQM4": 50})
    sigma = book.positions["implied_volatility"][4]
    lower, mark, upper = cevjax.price(
        cevjax.Option(390, 45 / 365), cevjax.CEV(400.0, sigma, 0.0, *[[0.029, 0.03, 0.031]] * 2)
    )
    assert mark == pytest.approx(9.3) and book.positions["value"][4] == pytest.approx(-465)
    assert book.greeks().loc["/QQM4", "rho"] == pytest.approx(-50 * (upper - lower) / 0.2)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("QQB,put,78,2024-03-01,1,1", "expired on 2024-03-01"),
        ("QQB,put,78,2024-04-19,1,", "neither a price nor a model"),
        ("QQB,put,78,2024-04-19,1,90", "above the upper bound"),
        ("QQB,put,1e13,2024-04-19,1,1", "outside the supported range"),
        ("QQB,put,78000,2024-04-19,1,1.76", "same units"),
        ("QQB,put,78,2024-04-19,x,1", "quantity is 'x'"),
    ],
)
def test_every_total_says_that_it_is_incomplete(row, reason):
    rows = "QQB,share,,,100,80", "QQB,call,84,2024-06-21,2,3.02", "QQC,share,,,1,400"
    book, rest = book_of(*rows, row), book_of(*rows)
    assert not book.complete and reason in book.unvalued["status"][5]
    measures = [
        book.greeks,
        lambda: book.greeks("book"),
        book.ladder,
        book.exercises,
        lambda: book.revalue(0.1),
    ]
    results = []
    for measure in [*measures, lambda: book.value_at_risk(pd.DataFrame({"spot": [0.01, 0.02]}), 0.5)]:
        with pytest.warns(RiskWarning, match="incomplete: 1 of 4"):
            results.append(measure())
    greeks, total, ladder, _, profit, tail = results
    assert greeks["complete"].tolist() == [False, True] and profit == rest.revalue(0.1)
    assert not (total["complete"].item() or ladder.attrs["complete"] or tail.complete)


def test_a_mark_without_time_value_still_gets_its_risk():
    deep = "QQB,share,,,0,80", "QQB,put,100,2024-04-19,1,19.9", "QQB,call,60,2024-04-19,1,20"
    for book in (book_of(*deep), beside := book_of(*deep, "QQB,put,78,2024-04-19,1,1.76")):
        greeks = book.greeks("position")
        assert book.complete and greeks["note"][:2].str.contains("intrinsic").all()
        np.testing.assert_allclose(greeks[["value", "delta"]][:2], [[1990, -100], [2000, 100]], rtol=1e-3)
        assert book.revalue(-0.05, by_position=True)[0] == pytest.approx(400)
    assert beside.positions["implied_volatility"].nunique() == 1


def test_a_market_value_can_belie_the_multiplier_or_give_the_price():
    rows = "QQB,share,,,100,,8000", "QQB,put,78,2024-04-19,-3,,-528", "QQB,call,84,2024-06-21,2,3.02,60.4"
    book = book_of(*rows, header=f"{HEADER},market value")
    assert book.positions["price"].tolist() == [80, 1.76, 3.02] and "10 times" in book.unvalued["status"][4]


def test_currencies_are_added_up_only_at_a_given_rate():
    rows, header = (
        ["QQB,share,,,100,80,USD", "QQD,share,,,1,1,USD", "QQC,share,,,10,400,EUR"],
        f"{HEADER},currency",
    )
    with pytest.raises(ValueError, match="--fx EUR=RATE"):
        book_of(*rows, header=header)
    with pytest.raises(ValueError, match="--fx"):
        book_of("QQB,share,,,100,$80", "QQC,share,,,10,€400")
    book = book_of(*rows, header=header, fx={"EUR": 1.1})
    assert book.currency == "USD" and book.revalue(0.1) == pytest.approx(800.1 + 440)
    assert book.greeks().loc["QQC", ["delta", "cash_delta"]].tolist() == pytest.approx([10, 4400])


def test_a_mark_in_coins_is_not_taken_for_dollars():
    header, market = "symbol,quantity,price", {"spot": 60_000, "multiplier": 1}
    book = book_of("BTC-19APR24-60000-C,1,0.08", "BTC-19APR24-60000-P,1,4500", header=header, **market)
    assert book.unvalued.index.tolist() == [2] and "in coins" in book.unvalued["status"][2]
    assert book.positions["exercise"][3] == "european"


def test_a_brokers_yield_counts_only_with_its_unit_and_without_other_dividends():
    def sigma(cell, **keywords):
        rows = f"QQB,share,,,1,80,{cell}", "QQB,put,78,2024-04-19,1,1.76,--"
        return book_of(*rows, header=f"{HEADER},Dividend Yield", **keywords).positions["implied_volatility"][
            3
        ]

    assert (
        sigma("0.25")
        == sigma("")
        == sigma("2%", dividends=[])
        != sigma("2%")
        == sigma("", dividend_yield=0.02)
    )


def test_markets_go_by_underlying():
    rows = "QQB,put,78,2024-04-19,1,1.76", "QQC,put,390,2024-04-19,1,8.83", "SPX,put,5000,2024-04-19,1,90"
    book = book_of(
        *rows,
        spot={"QQB": 80, "QQC": 400, "SPX": 5050},
        rate={"QQC": "1%", "*": 0.03},
        dividend_yield={"SPX": 0.015},
    )
    option = cevjax.Option([78, 390, 5000], 45 / 365, exercise=["american", "american", "european"])
    model = cevjax.CEV(
        [80, 400, 5050], book.positions["implied_volatility"], 0.0, [0.03, 0.01, 0.03], [0, 0, 0.015]
    )
    np.testing.assert_allclose(cevjax.price(option, model), [1.76, 8.83, 90], rtol=1e-6)
    with pytest.warns(RiskWarning, match="--spot names QBB"):
        book_of(rows[0], spot={"QBB": 80})


def test_the_last_day_counts_hours_if_asked():
    rows = "QQB,share,,,0,80", "QQB,put,80,2024-03-05,1,0.25"
    assert "expires today" in book_of(*rows).positions["note"][3]
    book = book_of(*rows, date="2024-03-05 10:00", expiry_time="16:00")
    assert book.positions["maturity"][3] == pytest.approx(0.25 / 365) and book.revalue(
        days=1
    ) == pytest.approx(-25)


def test_a_frame_keeps_its_index_and_a_model_its_spot():
    frame = pd.DataFrame(
        {
            "underlying": "QQB",
            "kind": ["share", "put"],
            "strike": [None, 78],
            "maturity": [None, 0.5],
            "quantity": 1,
            "price": [70, 1],
        },
        ["a", "b"],
    )
    model = cevjax.CEV(80.0, 0.25, -1.0, 0.03)
    prices = cevjax.Portfolio(frame, {"QQB": model}).positions["price"]
    assert prices.to_dict() == pytest.approx(
        {"a": 80, "b": float(cevjax.price(cevjax.Option(78, 0.5), model))}
    )


def test_a_folder_gives_each_underlying_its_latest_fit(fit, tmp_path):
    for days, spot in [(0, 100.0), (1, 101.0), (5, 105.0)]:
        replace(fit, date=fit.date + dt.timedelta(days), market=replace(fit.market, spot=spot)).save(
            tmp_path / f"{days}.json"
        )
    rows = "XYZ,share,,,1,99", "QQB,share,,,1,80"

    def spots(date):
        return book_of(*rows, models=tmp_path, date=date).positions["spot"].tolist()

    # The file's own spot counts only where it is later than the fit's.
    assert [spots(date) for date in (None, "2024-01-04", "2024-01-05")] == [[105, 80], [101, 80], [99, 80]]
    with pytest.warns(RiskWarning, match="marks QQB is of XYZ"):
        book_of(*rows, models={"QQB": fit})


def test_an_explanation_adds_up_and_leaves_little():
    def marked(date, spot, sigma):
        rows = (
            "QQB,share,,,100,",
            "QQB,put,78,2024-04-19,-3,",
            "QQB,call,84,2024-06-21,2,",
            "QQB,call,70,2024-03-06,1,",
        )
        return book_of(*rows, models=cevjax.CEV(spot, sigma, 0.0, 0.03), date=date, rate=None)

    book, later = marked("2024-03-05", 80.0, 0.25), marked("2024-03-07", 80.8, 0.26)
    parts, greeks = book.explain(later).loc["QQB"], book.greeks().loc["QQB"]
    assert parts["complete"] and parts["change"] == pytest.approx(
        later.positions["value"].sum() + 1080 - greeks["value"]
    )
    assert parts[["delta", "gamma", "vega", "theta", "remainder"]].sum() == pytest.approx(parts["change"])
    assert parts[["delta", "gamma"]].tolist() == pytest.approx(
        [greeks["cash_delta"] / 100, greeks["gamma"] / 200]
    )
    assert (
        parts["vega"] == pytest.approx(greeks["vega"], abs=1e-3)
        and abs(parts["remainder"]) < 0.01 * parts["change"]
    )
    with pytest.raises(ValueError, match="earlier"):
        later.explain(book)
    with pytest.warns(RiskWarning) as caught:
        assert not book.explain(book_of("QQB,share,,,100,81"))["complete"].item()
    assert "different positions" in str(caught[0].message)


def test_exercise_before_a_weekend_earns_three_days_of_interest():
    rows = (
        "QQB,put,120,2024-04-19,-2,",
        "QQB,put,82,2024-04-19,1,",
        "QQB,call,60,2024-04-19,1,",
        "QQB,call,79,2024-03-08,1,",
    )
    due = book_of(*rows, models=cevjax.CEV(80.0, 0.25, 0.0, 0.03), date="2024-03-08", rate=None).exercises()
    assert due[["action", "reason"]].to_numpy().tolist() == [
        ["exercise", "expiry"],
        ["assignment", "interest"],
    ]
    assert due["at_stake"].tolist() == pytest.approx([100, 200 * 120 * -np.expm1(-0.03 * 3 / 365)], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("ex_date", "lines"), [("2024-03-06", [3]), ("2024-03-07", [])])
def test_a_call_is_exercised_on_the_eve_of_an_ex_date(ex_date, lines):
    rows = "QQB,share,,,0,80", "QQB,call,60,2024-04-19,1,20", "QQB,call,79,2024-04-19,1,2.9"
    due = book_of(*rows, dividends={ex_date: 1.0}).exercises()
    assert due.index.tolist() == lines and set(due["reason"]) <= {"dividend"}
    # The dividend, less the interest on the strike; the put that goes with it is nearly worthless.
    np.testing.assert_allclose(due["at_stake"], 100 * (1 + 60 * np.expm1(-0.03 * 45 / 365)), atol=0.5)
