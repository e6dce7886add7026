import numpy as np
import pytest
from scipy import integrate, stats

import cevjax

OPTION = cevjax.Option([90, 110], 1, [["put"], ["call"]])


def model(dividends, spot=100):
    return cevjax.CEV(spot, 0.3, -1, 0.04, 0.01, dividends=dividends, reference_spot=100)


@pytest.mark.parametrize("real", [[], [(0.4, 2)]])
@pytest.mark.parametrize("idle", [(0.2, 0), (0.7, 0), (1.01, 5)])
def test_a_zero_or_late_dividend_changes_nothing(real, idle):
    assert (cevjax.price(OPTION, model([idle, *real])) == cevjax.price(OPTION, model(real))).all()


def test_every_spelling_gives_the_same_schedule():
    expected = cevjax.price(OPTION, model(cevjax.Dividends([0.25, 0.5], [1, 2])))
    for spelling in ([(0.5, 2), (0.25, 1)], {0.25: 1, 0.5: 2}, ([0.25, 0.5], [1, 2])):
        assert (cevjax.price(OPTION, model(spelling)) == expected).all()


def test_two_lists_with_one_amount_are_pairs():
    dividends = model([[0.03, 1.1], [0.28, 1.1]]).dividends
    assert dividends.times.tolist() == [0.03, 0.28] and dividends.amounts.tolist() == [1.1, 1.1]


def test_two_rows_of_two_are_refused_as_ambiguous():
    with pytest.raises(ValueError, match="cannot tell times from amounts"):
        model([[0.25, 0.5], [1, 2]])


def test_each_contract_can_have_its_own_schedule():
    times, amounts = np.array([[0.3, 0.6], [0.1, 0.9]]), np.array([[1, 0], [2, 3]])
    option = cevjax.Option(100, 1)
    separate = [
        cevjax.price(option, model(cevjax.Dividends(*row))) for row in zip(times, amounts, strict=True)
    ]
    np.testing.assert_allclose(
        cevjax.price(option, model(cevjax.Dividends(times, amounts))), separate, rtol=1e-12
    )


def test_a_dividend_above_the_spot_leaves_zero():
    prices = cevjax.price(cevjax.Option(100, 1, ["put", "call"], "european"), model([(0.01, 500)]))
    np.testing.assert_allclose(prices, [100 * np.exp(-0.04), 0], atol=1e-4)


def test_a_dividend_today_is_a_lower_spot():
    option = cevjax.Option(100, 1, ["put", "call"], "european")
    np.testing.assert_allclose(
        cevjax.price(option, model([(0, 3)])), cevjax.price(option, model([], 97)), atol=1e-4
    )


def test_a_dividend_at_expiry_is_a_higher_strike():
    paying = cevjax.price(cevjax.Option(100, 1, "call", "european"), model([(1, 3)]))
    assert abs(paying - cevjax.price(cevjax.Option(103, 1, "call", "european"), model([]))) < 1e-4


@pytest.mark.parametrize("kind", ["put", "call"])
@pytest.mark.parametrize(("sigma", "rate", "amount"), [(0.3, 0.05, 7), (0.02, 0.2, 20), (0.8, -0.02, 60)])
def test_european_against_the_integral_over_the_ex_date(kind, sigma, rate, amount):
    z = np.linspace(-8, 8, 8001)
    after = np.maximum(100 * np.exp((rate - sigma**2 / 2) * 0.6 + sigma * 0.6**0.5 * z) - amount, 0)
    later = cevjax.price(cevjax.Option(100, 0.4, kind, "european"), cevjax.CEV(after, sigma, 0, rate))
    expected = np.exp(-0.6 * rate) * integrate.trapezoid(np.asarray(later) * stats.norm.pdf(z), z)
    paying = cevjax.CEV(100, sigma, 0, rate, dividends=[(0.6, amount)])
    assert abs(cevjax.price(cevjax.Option(100, 1, kind, "european"), paying) - expected) < 100 * 5e-6


def test_a_proportional_dividend():
    paying = cevjax.CEV(100, 0.25, 0, 0.05, dividends=[(0.5, "3%")])
    american, european = cevjax.price(cevjax.Option(100, 1, "put", ["american", "european"]), paying)
    assert abs(american - 9.194) < 1e-3
    assert (
        abs(european - cevjax.price(cevjax.Option(100, 1, "put", "european"), cevjax.CEV(97, 0.25, 0, 0.05)))
        < 2e-4
    )


def test_dividends_that_can_take_the_spot_close_to_zero():
    # From a complementarity grid of 16,000 nodes.
    paying = cevjax.CEV(100, 0.13, 0.22, 0.0006, 0.002, dividends=[(8.3, 52), (9.1, 3.3), (10.7, 2.9)])
    assert abs(cevjax.price(cevjax.Option(221, 12), paying) - 178.95456) < 221 * 1e-5
