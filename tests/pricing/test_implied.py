import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cevjax
from cevjax import Status
from experiments.accuracy import load
from experiments.contracts import everyday, objects


def test_recovers_sigma_from_reference_prices():
    table, *_ = load("core")
    result = cevjax.implied_sigma(*objects(table.assign(sigma=1.5)), table.ref_price)
    sigma, status = np.asarray(result.sigma), np.asarray(result.status)
    is_exercised = table.ref_vega == 0
    assert (status[~is_exercised] == Status.OK).all() and (status[is_exercised] == Status.AT_INTRINSIC).all()
    assert (abs((sigma - table.sigma) * table.ref_vega)[~is_exercised] < 1e-3).all()


@pytest.mark.slow
def test_round_trip_with_dividends_and_steep_skews():
    option = cevjax.Option([[80], [100], [120]], 0.7, ["put", "call"])
    sigma, alpha = np.array([0.3, 0.6, 2.5])[:, None, None], np.array([0, -4, -1])[:, None, None]
    quotes = cevjax.price(option, cevjax.CEV(100, sigma, alpha, 0.03, dividends=[(0.3, 2)]))
    result = cevjax.implied_sigma(option, cevjax.CEV(100, 0.1, alpha, 0.03, dividends=[(0.3, 2)]), quotes)
    np.testing.assert_allclose(result.sigma, np.broadcast_to(sigma, quotes.shape), rtol=1e-4)


def test_quotes_without_a_solution_say_why():
    result = cevjax.implied_sigma(
        cevjax.Option(110, 1), cevjax.CEV(100, 0.2, 0, 0.05), [9, 10, 109.99, 111, 14]
    )
    expected = ["below_lower_bound", "at_intrinsic", "above_upper_bound", "above_upper_bound", "ok"]
    assert Status.labels(result.status).tolist() == expected
    assert np.isnan(result.sigma[:4]).all() and result.sigma[4] > 0


def test_derivatives_follow_the_implicit_function_theorem():
    option = cevjax.Option(100, 1)

    def implied(quotes, rate):
        return jnp.nansum(cevjax.implied_sigma(option, cevjax.CEV(100, 0.5, -1, rate), quotes).sigma)

    truth = cevjax.greeks(option, cevjax.CEV(100, 0.2, -1, 0.05))
    by_quote, by_rate = jax.grad(implied, argnums=(0, 1))(jnp.array([truth.price, 150]), 0.05)
    np.testing.assert_allclose([*by_quote, by_rate], [1 / truth.vega, 0, -truth.rho / truth.vega], rtol=1e-6)


def test_a_book_comes_back_to_its_sigmas():
    book = everyday(300, seed=3)
    truth = cevjax.greeks(*objects(book))
    result = cevjax.implied_sigma(*objects(book.assign(sigma=0.3)), truth.price)
    is_determined = np.asarray(truth.vega) > 0
    assert (result.status == np.where(is_determined, Status.OK, Status.AT_INTRINSIC)).all()
    assert (abs((np.asarray(result.sigma) - book.sigma) * truth.vega) / book.spot)[is_determined].max() < 1e-6


def test_a_model_without_one_sigma_is_refused():
    with pytest.raises(TypeError, match="one sigma to solve for; got LocalVolatility"):
        cevjax.implied_sigma(cevjax.Option(1, 1), cevjax.LocalVolatility(1, lambda t, s: 0.2, 0), 0.1)


def test_a_put_whose_price_falls_as_sigma_rises():
    def model(sigma):
        return cevjax.CEV(100, sigma, -3, 0.01, dividends=[(0.1 + 0.25 * i, 0.93) for i in range(8)])

    option, sigma = cevjax.Option(145, 2), np.array([0, 0.1, 0.14, 0.2, 0.23, 0.25, 0.4])
    prices = np.asarray(cevjax.price(option, model(sigma)))
    assert (prices[1:-1] < prices[0]).all()
    found = cevjax.implied_sigma(option, model(0.3), np.r_[prices[1:], prices.min() - 0.01, 44.9])
    assert found.status.tolist() == [cevjax.Status.OK] * 6 + [cevjax.Status.BELOW_LOWER_BOUND] * 2
    np.testing.assert_allclose(found.sigma[:3], sigma[1:4], rtol=1e-4)
    np.testing.assert_allclose(cevjax.price(option, model(found.sigma[:6])), prices[1:], atol=145 * 2e-6)
