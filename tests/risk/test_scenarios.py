from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cevjax
from cevjax.risk.portfolio import RiskWarning

PROMISED = 2e-5  # of max(spot, strike)
RATE, DAY = 0.05, 1 / 365
# At the money, beside the exercise boundary, on the last day, and for years.
CONTRACTS = pd.DataFrame(
    [
        ("put", 100, 0.25),
        ("put", 122, 0.25),
        ("put", 101, DAY),
        ("call", 99, 2 * DAY),
        ("call", 85, 0.1),
        ("put", 110, 2.0),
    ],
    columns=["kind", "strike", "maturity"],
).assign(underlying="XYZ", quantity=0.01)
SIGMA = np.array([0.25, 0.3, 0.4, 0.22, 0.35, 0.21])


def afresh(contracts, spot, sigma, elapsed=0.0, dividends=(), **carry):
    option = cevjax.Option(
        contracts["strike"], np.maximum(contracts["maturity"] - elapsed, 0), contracts["kind"]
    )
    ahead = [(time - elapsed, amount) for time, amount in dividends if time > elapsed]
    return np.asarray(cevjax.price(option, cevjax.CEV(spot, sigma, 0.0, RATE, dividends=ahead, **carry)))


def one(kind, strike=np.nan, maturity=np.nan, quantity=1, **columns):
    return {
        "underlying": "XYZ",
        "kind": kind,
        "strike": strike,
        "maturity": maturity,
        "quantity": quantity,
    } | columns


@pytest.mark.parametrize(
    "carry",
    [
        {"dividend_yield": 0.03},
        pytest.param({"dividends": [(3 * DAY, 1.5), (0.2, 1.5)]}, marks=pytest.mark.slow),
    ],
    ids=["yield", "cash"],
)
@pytest.mark.parametrize(("days", "size"), [(0, 1), (1, 1), (0, 3)])
def test_scenarios_agree_with_pricing_afresh(carry, days, size):
    marks = afresh(CONTRACTS, 100.0, SIGMA, **carry)
    book = cevjax.Portfolio(CONTRACTS.assign(price=marks), spot=100, rate=RATE, **carry)
    move, shift = size * np.random.default_rng(days).uniform([[-0.3], [-0.2]], [[0.3], [0.2]], (2, 1500))
    profits = book.revalue(move, shift, days, by_position=True)[:300]
    spot, sigma = (
        100 * (1 + move[:300, None]),
        book.positions["implied_volatility"].to_numpy() + shift[:300, None],
    )
    exact = afresh(CONTRACTS, spot, np.maximum(sigma, 0), days * DAY, **carry) - marks
    assert (abs(profits - exact) <= PROMISED * np.maximum(spot, CONTRACTS["strike"].to_numpy())).all()


def test_moves_broadcast_and_go_by_underlying(files):
    book = cevjax.Portfolio(
        files / "two_underlyings.csv", rate=0.03, spot={"QQB": 80, "QQC": 400}, date="2024-03-05"
    )
    moves, shifts = np.array([[-0.1], [0.0], [0.1]]), [0.0, 0.05]
    each = book.revalue(moves, shifts, by_position=True)
    assert each.shape == (3, 2, 2) and (each[1, 0] == 0).all()
    np.testing.assert_allclose(book.revalue(moves, shifts), each.sum(axis=-1))
    np.testing.assert_allclose(book.revalue({"QQB": moves}, {"qqb": shifts}), each[..., 0])
    np.testing.assert_allclose(book.revalue(pd.DataFrame({"QQC": moves[:, 0]})), each[:, 0, 1])
    np.testing.assert_allclose(book.revalue(pd.Series({"crash": -0.1})), each[0, 0].sum())
    mixed = book.revalue({"QQB": -0.1, "*": 0.1}, days={"QQC": [0, 5]}, by_position=True)
    np.testing.assert_allclose(mixed[:, 0], each[0, 0, 0])
    np.testing.assert_allclose(mixed[:, 1], book.revalue(0.1, days=[0, 5], by_position=True)[:, 1])
    assert book.revalue([]).shape == (0,) and book.revalue(-1.0) == pytest.approx(-300 * 76.24 + 100 * 381.17)
    for faulty, message in [
        ({"spot": {"QQD": 0.1}}, "QQD"),
        ({"spot": -15}, "relative move"),
        ({"volatility": np.nan}, "volatility holds nan"),
        ({"days": -1}, "days"),
        ({"spot": [0, 1], "days": [0, 1, 2]}, "broadcast"),
        ({"sticky": "delta"}, "sticky"),
    ]:
        with pytest.raises(ValueError, match=message):
            book.revalue(**faulty)


def test_expiries_and_dividends_within_the_horizon():
    rows = [
        one("share", quantity=100),
        one("put", 105, 2 * DAY, sigma=0.2),  # expires before the dividend
        one("put", 105, 4 * DAY, sigma=0.2),  # expires after it
        one("call", 80, 0.1, sigma=0.2),  # is exercised before it
        one("call", 80, 4 * DAY, sigma=0.2, exercise="european"),
        one("put", 100, 0.1, sigma=0.2),
    ]
    book = cevjax.Portfolio(pd.DataFrame(rows), spot=100, rate=RATE, dividends=[(3 * DAY, 2.0)])
    values = book.revalue(0.01, days=5, by_position=True) / 100 + book.positions["price"].to_numpy()
    last = afresh(pd.DataFrame(rows[-1:]), 99.0, 0.2, 5 * DAY)[0]
    np.testing.assert_allclose(
        values, [99 + 2, 105 - 101, 105 - 99, 101 - 80, 99 - 80, last], atol=100 * PROMISED
    )


@pytest.mark.parametrize("sticky", ["strike", "moneyness", 1.5, "local"])
def test_sticky_rules_follow_their_definitions(sticky):
    contracts = pd.DataFrame([one("put", 95, 0.5, 0.01), one("call", 105, 0.25, 0.01)])

    def implied(strike=contracts["strike"], spot=100.0, elapsed=0.0):
        option = cevjax.Option(strike, contracts["maturity"] - elapsed, contracts["kind"])
        model = cevjax.CEV(spot, 0.3, -1.0, RATE, 0.02, reference_spot=100.0)
        return np.asarray(cevjax.implied_volatility(option, model).sigma), model

    book, move = cevjax.Portfolio(contracts, {"XYZ": implied()[1]}), np.linspace(-0.15, 0.15, 101)[:, None]
    if sticky == "local":
        sigma = implied(spot=100 * (1 + move), elapsed=2 * DAY)[0]
    else:
        ratio = {"strike": 1, "moneyness": 0}.get(sticky, sticky)
        sigma = implied(contracts["strike"].to_numpy() * (1 + move) ** (ratio - 1))[0]
    exact = afresh(contracts, 100 * (1 + move), sigma + 0.03, 2 * DAY, dividend_yield=0.02)
    values = (
        book.revalue(move[:, 0], 0.03, 2, sticky=sticky, by_position=True)
        + book.positions["price"].to_numpy()
    )
    assert abs(values - exact).max() <= 100 * PROMISED


@pytest.mark.slow
def test_a_fit_marks_and_rolls_a_book(fit):
    contracts = pd.DataFrame(
        [one(*row, 0.01) for row in [("put", 95, 0.3), ("call", 100, 0.2), ("put", 150, 0.1)]]
    )
    book, model = cevjax.Portfolio(contracts, {"XYZ": fit}), fit.model()
    option = cevjax.Option(contracts["strike"], contracts["maturity"], contracts["kind"])
    np.testing.assert_allclose(book.positions["price"], cevjax.price(option, model), atol=100 * PROMISED)
    assert book.complete and book.date == fit.date and "no time value" in book.positions["note"][2]

    later, move = fit.model(days=3), np.linspace(-0.1, 0.1, 60)[:, None]
    shortened = cevjax.Option(contracts["strike"], contracts["maturity"] - 3 * DAY, contracts["kind"])
    sigma = book.positions["implied_volatility"].to_numpy()
    black = cevjax.CEV(
        fit.spot * (1 + move), sigma, 0.0, later.rate, later.dividend_yield, dividends=later.dividends
    )
    values = book.revalue(move[:, 0], days=3, by_position=True) + book.positions["price"].to_numpy()
    assert abs(values - cevjax.price(shortened, black)).max() <= 100 * PROMISED
    local = book.revalue(0.05, days=3, sticky="local", by_position=True) + book.positions["price"].to_numpy()
    assert (
        abs(local - cevjax.price(shortened, fit.model(spot=1.05 * fit.spot, days=3))).max() <= 100 * PROMISED
    )


@pytest.mark.slow
def test_an_event_and_a_weekend_take_their_share_of_the_variance():
    # Fitted on Tuesday 2024-03-05, with an event on Thursday the 14th.
    fit = cevjax.load_calibration(Path(__file__).parents[1] / "calibration" / "version_3.json")
    book = cevjax.Portfolio(pd.DataFrame([one("call", 100, 17 * DAY, 0.01)]), {"XYZ": fit})
    days, clock = np.array([1, 3, 5, 8, 9]), fit.surface.clock
    weights = np.where(np.isin(np.arange(1, 18) % 7, [4, 5]), clock.quiet_weight, 1.0)
    weights[8] += clock.events[0].days
    variance = (
        book.positions["implied_volatility"][0] ** 2 * 17 * (1 - np.cumsum(weights)[days - 1] / weights.sum())
    )
    left = cevjax.Option(100, (17 - days) * DAY, "call")
    exact = cevjax.price(left, cevjax.CEV(fit.spot, np.sqrt(variance / (17 - days)), 0.0, 0.0))
    np.testing.assert_allclose(
        book.revalue(days=days) + book.positions["price"][0], exact, atol=100 * PROMISED
    )


@pytest.mark.slow
def test_a_function_of_time_is_rolled_too():
    model = cevjax.LocalVolatility(
        100.0, lambda time, level: 0.2 + 0.3 * (time < 0.1), RATE, jump_times=[0.1]
    )
    contracts = pd.DataFrame([one("put", 100, 0.5, 0.01)])
    book = cevjax.Portfolio(contracts, model)
    value = book.revalue(days=73, sticky="local") + book.positions["price"][0]
    assert value == pytest.approx(afresh(contracts, 100.0, 0.2, 0.2)[0], abs=100 * PROMISED)


@pytest.mark.slow
def test_the_papers_scheme_serves_every_step():
    contracts, scheme = pd.DataFrame([one("put", 100, 0.5, price=5.0)]), cevjax.DCSL(h=0.03)
    paper, usual = (
        cevjax.Portfolio(contracts, spot=100, rate=RATE, method=method) for method in (scheme, None)
    )
    sigma = paper.positions["implied_volatility"][0]
    exact = cevjax.price(cevjax.Option(100, 0.5), cevjax.CEV(95.0, sigma, 0.0, RATE), scheme)
    assert paper.revalue(-0.05) == pytest.approx(100 * (float(exact) - 5), abs=1e-6)
    assert sigma != usual.positions["implied_volatility"][0]
    assert paper.greeks()["delta"].item() == pytest.approx(usual.greeks()["delta"].item(), rel=1e-3)


def test_the_ladder_names_its_worst_cell(files):
    book = cevjax.Portfolio(files / "schwab.csv", rate=0.03)
    ladder = book.ladder()
    worst = ladder.attrs["worst"]
    assert ladder.shape == (11, 5) and ladder.loc[0, 0] == 0 and worst["spot"] == -0.15
    assert (
        worst["profit"]
        == ladder.min().min()
        == pytest.approx(book.revalue(worst["spot"], worst["volatility"]))
    )


def test_value_at_risk_and_expected_shortfall():
    book = cevjax.Portfolio(pd.DataFrame([one("share", quantity=10, price=100.0)]))
    moves = pd.DataFrame({"XYZ": np.random.default_rng(0).permutation(np.arange(-100, 100) / 1000)})
    # The losses are 100, 99, 98 and so on.
    assert book.value_at_risk(moves) == pytest.approx((98, 99.5, 0.99, 200, True))
    assert book.value_at_risk(moves, 0.9875)[:2] == pytest.approx((98, (100 + 99 + 98 / 2) / 2.5))
    with pytest.warns(RiskWarning, match="too few"):
        assert book.value_at_risk(moves, 0.999)[:2] == pytest.approx((100, 100))


def test_a_long_run_is_cut_up_and_shows_progress(files, monkeypatch, capsys):
    book, moves = cevjax.Portfolio(files / "schwab.csv", rate=0.03), np.linspace(-0.2, 0.2, 50)
    whole = book.revalue(moves, by_position=True)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("cevjax.risk.scenarios._PAIRS_AT_ONCE", 16)
    np.testing.assert_allclose(book.revalue(moves, by_position=True), whole, atol=300 * 84 * PROMISED)
    assert "150/150" in capsys.readouterr().err
