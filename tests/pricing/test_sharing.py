import numpy as np
import pytest

import cevjax
from cevjax import MethodUsed

PROMISE = 5e-6  # of max(spot, strike), from docs/methods.md
STRIKES = np.r_[np.linspace(60, 150, 91), 100, 100, 20, 400]


@pytest.mark.parametrize("dividend_time", [0.02, 0.45])
def test_shared_solves_are_few_and_as_good_as_separate_ones(dividend_time):
    option = cevjax.Option(STRIKES, 0.5, [["put"], ["call"]])
    model = cevjax.CEV(100, 0.25, -1, 0.05, dividends=[(dividend_time, 1.5)])
    shared, alone = (cevjax.solve(option, model, cevjax.Auto(share_solves=flag)) for flag in (True, False))
    assert (shared.method == MethodUsed.SHARED).mean() > 0.3 and (alone.method == MethodUsed.FIXED_GRID).all()
    for prices in (shared.price, cevjax.price(option, model)):
        errors = np.asarray(abs(prices - alone.price)) / np.maximum(STRIKES, 100)
        assert errors.max() < PROMISE
        is_exercised = alone.price[0] == STRIKES - 100
        assert (prices[0] == alone.price[0])[is_exercised].all()
    np.testing.assert_allclose(shared.delta, alone.delta, atol=2e-4, equal_nan=False)


def test_a_strip_that_ends_at_the_money_where_its_prices_bend_most():
    option = cevjax.Option(np.arange(350.0, 451), 0.02)
    model = cevjax.CEV(450, 0.09, -12, 0.05, dividends=[(0.005, 1.5)])
    shared, alone = (cevjax.price(option, model, cevjax.Auto(share_solves=flag)) for flag in (True, False))
    assert abs(shared - alone).max() < 450 * 2e-6


def test_contracts_that_differ_in_more_than_the_strike_share_nothing():
    model = cevjax.CEV(100, np.linspace(0.2, 0.21, len(STRIKES)), -1, 0.05, dividends=[(0.2, 1.5)])
    assert (cevjax.solve(cevjax.Option(STRIKES, 0.5), model).method == MethodUsed.FIXED_GRID).all()


def test_random_strips_keep_the_promise():
    # Deep calls are the hard ones: exercise before a dividend bends their price over a few strikes.
    draw, worst = np.random.default_rng(5), 0.0
    for i in range(10):
        sigma, maturity = draw.uniform(0.12, 0.5), np.exp(draw.uniform(np.log(0.03), np.log(2), (8, 1)))
        count = draw.choice([40, 80, 150])
        moves = np.linspace(draw.uniform(-3, -1), draw.uniform(1, 3), count) * sigma * np.sqrt(maturity)
        strikes = 100 * (np.exp(moves) if i % 2 else np.maximum(1 + 0.7 * moves, 0.05))
        alpha, rate = draw.uniform(-0.6, 0.15) / sigma, draw.uniform(0.01, 0.07)
        dividends = [(t, draw.uniform(0.1, 1.5)) for t in draw.uniform(0.005, 0.25) + 0.25 * np.arange(8)]
        option = cevjax.Option(strikes[:, None], maturity[:, None], [["put"], ["call"]])
        model = cevjax.CEV(100, sigma, alpha, rate, dividends=dividends)
        shared, alone = (
            cevjax.price(option, model, cevjax.Auto(share_solves=flag)) for flag in (True, False)
        )
        worst = np.maximum(worst, (abs(shared - alone) / np.maximum(option.strike, 100)).max())
    assert worst < PROMISE
