"""Prices beyond constant CEV, against other solvers and closed forms."""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import cevjax
from cevjax.core.fields import Field, numeric_field
from cevjax.pricing.batch import batch_of
from experiments.accuracy import load

ROWS = list(map(json.loads, (Path(__file__).parents[1] / "reference/models.jsonl").read_text().splitlines()))
PILLARS = np.array([0.08, 0.25, 0.5, 1, 2.5])


class Smile(eqx.Module):
    numbers: np.ndarray

    def __call__(self, time, level):
        height, decay, skew, bend, width = self.numbers
        x = jnp.tanh(jnp.log(level / 100) / (width * jnp.sqrt(time + 0.05)))
        return height * (1 + decay * jnp.exp(-3 * time)) * jnp.exp(skew * x + bend * x * x)


class Power(eqx.Module):
    """scale (level / mean)^power, times the way back to the mean if it is a drift."""

    numbers: np.ndarray
    is_drift: bool = eqx.field(static=True)

    def __call__(self, time, level):
        scale, mean, power = self.numbers
        return scale * (level / mean) ** power * (mean - level if self.is_drift else 1)


def reverting(spot, rate, speed, mean, noise, power):
    volatility, drift = Power(np.array([noise, mean, power]), False), np.array([speed, mean, power + 0.5])
    return cevjax.LocalVolatility(spot, volatility, rate, drift=Power(drift, True))


def switching(spot, sigma, alpha, rate, generator, regime, dividend_yield=0.0):
    """With room for four regimes, so that one kernel serves."""
    spare = 4 - len(generator)
    fields = (np.pad(np.broadcast_to(x, len(generator)), (0, spare), "edge") for x in (sigma, alpha, rate))
    return cevjax.RegimeSwitchingCEV(spot, *fields, np.pad(generator, (0, spare)), regime, dividend_yield)


def price_of(row):
    """Rows of a family get the same layout, and so the same kernel."""
    dates = row.get("exercise_times")
    style = (
        {"exercise": "bermudan", "exercise_times": np.pad(dates, (0, 12 - len(dates)), "edge")}
        if dates
        else {}
    )
    option = cevjax.Option(row["strike"], row["maturity"], row["kind"], **style)
    if "reverting" in row:
        return cevjax.price(option, reverting(row["spot"], row["rate"], *row["reverting"]))
    if "generator" in row:
        names = "spot", "sigma", "alpha", "rate", "generator", "regime", "dividend_yield"
        return cevjax.price(option, switching(*(row[name] for name in names)))
    market = {name: row[name] for name in ("rate", "dividend_yield")}
    if row["family"] != "bermudan":
        late = np.arange(5) == 4  # a flat curve would be read as a number
        market = {
            name: cevjax.Curve(PILLARS, rate)
            if "times" in row
            else cevjax.Curve(PILLARS + 10, rate + late / 100)
            for name, rate in market.items()
        }
    market |= {"spot": row["spot"], "dividends": list(map(tuple, row.get("dividends", [(1, 0)])))}
    if "smile" in row:
        return cevjax.price(
            option, cevjax.LocalVolatility(volatility=Smile(np.array(row["smile"])), **market)
        )
    return cevjax.price(option, cevjax.CEV(sigma=row["sigma"], alpha=row["alpha"], **market))


@pytest.mark.parametrize(
    "family",
    [
        "curves",
        "bermudan",
        "regimes",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("smile", "mean-reverting")),
    ],
)
def test_the_reference_table(family):
    rows = [row for row in ROWS if row["family"] == family]
    errors = [abs(price_of(row) - row["ref_price"]) / max(row["spot"], row["strike"]) for row in rows]
    assert len(errors) == 12 and np.max(errors) < 5e-6


def test_fang_and_oosterlees_bermudan_put():
    row = {"family": "bermudan", "kind": "put", "spot": 100, "strike": 110, "maturity": 1, "rate": 0.1}
    row |= {"dividend_yield": 0, "sigma": 0.2, "alpha": 0, "exercise_times": list(np.arange(1, 11) / 10)}
    assert abs(price_of(row) - 10.479520) < 2e-4


def test_a_bermudan_may_be_exercised_today_only_if_today_is_a_date():
    dates = np.pad([[0, 0.5], [0.4, 0.5]], ((0, 0), (0, 10)), "edge")
    option = cevjax.Option(130, 1, "put", "bermudan", dates)
    both = cevjax.solve(option, cevjax.CEV(100, 0.2, 0, 0.1, dividends=[(1, 0)]))
    assert both.price[0] == 30 and both.price[1] < 27 and both.boundary[1] == 0
    at_boundary = cevjax.CEV(both.boundary[0], 0.2, 0, 0.1, dividends=[(1, 0)])
    held = cevjax.price(cevjax.Option(130, 1, "put", "bermudan", [0.5] * 12), at_boundary)
    assert abs(held - (130 - both.boundary[0])) < 5e-3


def test_the_number_of_dates_seldom_changes_the_kernel_and_repeats_take_no_steps():
    model = cevjax.CEV(100, 0.2, 0, 0.1, dividends=[(1, 0)])
    dates = np.arange(1, 10) / 10
    options = [cevjax.Option(110, 1, "put", "bermudan", x) for x in (dates, np.repeat(dates, 3))]
    assert batch_of(options[0], model).layout == batch_of(options[1], model).layout
    once, repeated = (cevjax.solve(option, model) for option in options)
    assert once.price == repeated.price and once.accepted_steps == repeated.accepted_steps
    assert abs(once.price - 10.479520) < 2e-4


def test_published_puts_in_two_regimes():
    model = switching(9, [0.8, 0.3], 0, [0.1, 0.05], [[-6, 6], [9, -9]], [0, 1])
    np.testing.assert_allclose(cevjax.price(cevjax.Option(9, 1), model), [1.971996, 1.882453], atol=4e-5)


def test_equal_regimes_are_plain_cev():
    option = cevjax.Option([90, 110], 1, ["put", "call"])
    model = switching(100, 0.3, -1, 0.05, [[-2, 2], [5, -5]], 1, 0.03)
    plain = cevjax.price(option, cevjax.CEV(100, 0.3, -1, 0.05, 0.03))
    np.testing.assert_allclose(cevjax.price(option, model), plain, atol=3e-4)


@pytest.mark.slow
def test_fast_switching_averages_the_variance_and_the_rate():
    option, shares = cevjax.Option([95, 110], 1), np.array([0.75, 0.25])
    sigma, rate = np.array([0.15, 0.6]), np.array([0.08, 0.02])
    model = switching(100, sigma, -0.5, rate, [[-3e5, 3e5], [9e5, -9e5]], 0)
    average = cevjax.price(option, cevjax.CEV(100, np.sqrt(shares @ sigma**2), -0.5, shares @ rate))
    np.testing.assert_allclose(cevjax.price(option, model), average, atol=100 * 1e-5)


@pytest.mark.slow
def test_sixteen_regimes_that_are_two_in_disguise():
    group = np.arange(16) % 2
    generator = np.where(group[:, None] == group[None], 40.0, np.array([6, 9])[group][:, None] / 8)
    generator -= np.diag(generator.sum(axis=1))
    sigma, rate = np.array([0.8, 0.3])[group], np.array([0.1, 0.05])[group]
    model = cevjax.RegimeSwitchingCEV(9, sigma, 0, rate, generator, [6, 11])
    np.testing.assert_allclose(cevjax.price(cevjax.Option(9, 1), model), [1.971996, 1.882453], atol=4e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("spot", "speed", "noise"), [(18, 3, 0.9), (0, 3, 0.9), (5, 0.3, 1.1)])
def test_a_european_call_on_the_square_root_process(spot, speed, noise):
    # The last breaks Feller's condition.
    scale = noise**2 * 20 * (1 - np.exp(-speed / 2)) / (4 * speed)
    law = stats.ncx2(4 * speed / noise**2, spot * np.exp(-speed / 2) / scale, scale=scale)
    expected = np.exp(-0.02) * integrate.quad(law.sf, 17, 300)[0]
    model = reverting(spot, 0.04, speed, 20, noise, -0.5)
    assert abs(cevjax.price(cevjax.Option(17, 0.5, "call", "european"), model) - expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["edge", "dividends"])
def test_cev_as_a_local_volatility(name):
    table, _, cev = load(name)
    for row, times, amounts in zip(
        table.itertuples(), cev.dividends.times, cev.dividends.amounts, strict=True
    ):
        volatility = Power(np.array([row.sigma, row.spot, row.alpha]), False)
        model = cevjax.LocalVolatility(
            row.spot, volatility, row.rate, row.dividend_yield, dividends=cevjax.Dividends(times, amounts)
        )
        price = cevjax.price(cevjax.Option(row.strike, row.maturity, row.kind), model)
        assert abs(price - row.ref_price) < 5e-6 * max(row.spot, row.strike), row


class Displaced(cevjax.Model):
    """dS = (rate - dividend_yield) S dt + sigma (S + shift) dW."""

    sigma: Field
    shift: Field

    def __init__(self, spot, sigma, shift, rate):
        self.sigma, self.shift = numeric_field("sigma", sigma), jnp.asarray(shift, float)
        self.set_market(spot, rate)

    def volatility(self, time, level):
        return self.sigma * (level + self.shift) / level


def test_a_new_model_needs_only_its_volatility():
    shift = np.array([0, 30])
    shifted = cevjax.price(
        cevjax.Option(100 + shift, 0.5, "call", "european"), cevjax.CEV(100 + shift, 0.2, 0, 0)
    )
    prices = cevjax.price(cevjax.Option(100, 0.5, "call"), Displaced(100, 0.2, shift, 0))
    np.testing.assert_allclose(prices, shifted, atol=2e-4)


class Doubled(cevjax.CEV):
    def volatility(self, time, level):
        return 2 * super().volatility(time, level)


class Renamed(cevjax.CEV):
    pass


def test_a_subclass_of_cev_is_priced_by_its_own_volatility():
    option = cevjax.Option(100, 1, "put", ["american", "european"])
    expected = cevjax.price(option, cevjax.CEV(100, 0.2, -1, 0.05))
    np.testing.assert_allclose(cevjax.price(option, Doubled(100, 0.1, -1, 0.05)), expected, atol=100 * 2e-5)
    refused = cevjax.solve(option, Doubled(100, 0.1, -1, 0.05), "closed-form")
    assert (refused.status == cevjax.Status.OUTSIDE_DOMAIN).all()
    assert Renamed(100, 0.1, -1, 0.05).is_cev


@pytest.mark.slow
def test_a_volatility_must_be_valid_only_where_the_process_can_go():
    def volatility(time, level):
        return jnp.where(level > 150, -0.2, jnp.where(level < 20, jnp.nan, 0.2))

    model = cevjax.LocalVolatility(np.array([100, 100, 25]), volatility, 0.05)
    status = cevjax.solve(cevjax.Option(model.spot, [0.01, 1, 1]), model).status
    assert jax.device_get(status).tolist() == [cevjax.Status.OK, *[cevjax.Status.INVALID_INPUT] * 2]
