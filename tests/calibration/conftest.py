import io
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import cevjax
from cevjax.calibration.pricer import Pricer


@pytest.fixture(scope="session")
def exact_prices():
    """Prices from a solve each, by the kernels that calibration compiles anyway."""
    pricer = Pricer(cevjax.Auto(share_solves=False), lambda: None)
    return lambda option, model: pricer.slopes(option, model).price


@pytest.fixture(scope="session")
def make_chain(exact_prices):
    """A chain of puts and calls quoted on 2024-01-03 at the model's prices. European ones are cheap."""

    def make(model, days=(73, 365), strikes=range(80, 125, 5), exercise="european", half_spread=None):
        days, strike, kind = (x.ravel() for x in np.meshgrid(days, strikes, ["put", "call"], indexing="ij"))
        model = model(days / 365) if callable(model) else model
        price = exact_prices(cevjax.Option(strike, days / 365, kind, exercise), model)
        sides = (
            {"price": price}
            if half_spread is None
            else {"bid": price - half_spread, "ask": price + half_spread}
        )
        expiry = pd.Timestamp("2024-01-03") + pd.to_timedelta(days, "D")
        table = pd.DataFrame({"kind": kind, "strike": strike, "expiry": expiry} | sides)
        return cevjax.read_chain(table, spot=float(model.spot), date="2024-01-03")

    return make


@pytest.fixture(scope="session")
def example_text():
    return (files("cevjax") / "examples" / "chain.csv").read_text()


@pytest.fixture(scope="session")
def example_chain(example_text):
    return cevjax.read_chain(io.StringIO(example_text))


@pytest.fixture(scope="session")
def example_fit(example_chain):
    return cevjax.calibrate(example_chain, rate=0.05)


@pytest.fixture(scope="session")
def example_by_expiry(example_chain):
    return cevjax.calibrate(example_chain, rate=0.05, dividend_yield=0.015, per_expiry=True)


@pytest.fixture(scope="session")
def smile_chain():
    return cevjax.read_chain(files("cevjax") / "examples" / "smile.csv")


@pytest.fixture(scope="session")
def smile_fit(smile_chain):
    return cevjax.calibrate(smile_chain, rate=0.05, surface=True)
