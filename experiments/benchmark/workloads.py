"""The work that users bring. Each function takes a number of contracts, and gives the call to time."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import cevjax
from experiments.contracts import everyday, objects

Call = Callable[[], Any]  # gives one number a contract, which is NaN for a failure
Market = tuple[cevjax.Option, Any]

BOOK_SIZE = 10_000
_EXPIRIES, _SPOTS = 20, 31
_SMILE = Path(cevjax.__file__).parent / "examples" / "smile.csv"
_QUARTERS = np.arange(1, 13) / 4 - 0.15  # three years of ex-dates
_PAPERS_MODEL = cevjax.CEV(spot=10.0, sigma=0.2, alpha=-1 / 3, rate=0.05)


def book(count: int) -> Market:
    return objects(everyday(count))


def _dividend_book(count: int) -> Market:
    table = everyday(count).assign(dividend_yield=0.0)
    amounts = np.outer(table.spot, np.full(len(_QUARTERS), 0.006))
    return objects(table, cevjax.Dividends(_QUARTERS, amounts))


def _chain(count: int, sigma: float, alpha: float, **carry: Any) -> Market:
    """Puts and calls on one underlying, from a week to 18 months, struck within two standard deviations."""
    maturity = np.geomspace(1 / 52, 1.5, _EXPIRIES)[:, None, None]
    distance = np.linspace(-2, 2, max(count // (2 * _EXPIRIES), 1))[:, None]
    option = cevjax.Option(100 * np.exp(distance * sigma * maturity**0.5), maturity, ["put", "call"])
    return option, cevjax.CEV(100.0, sigma, alpha, rate=0.05, **carry)


_stock_chain = partial(_chain, sigma=0.3, alpha=-0.5, dividend_yield=0.015)
_index_chain = partial(_chain, sigma=0.125, alpha=-6.0, dividend_yield=0.015)
_dividend_chain = partial(_chain, sigma=0.25, alpha=-1.2, dividends=dict.fromkeys(_QUARTERS[:6], 0.35))


def _surface_book(count: int, moves: Any = 1.0) -> Market:
    fit, random = cevjax.calibrate(_SMILE, rate=0.05, surface=True), np.random.default_rng(0)
    maturity = random.choice(fit.quotes.maturity.unique(), count)
    strike = fit.spot * np.exp(random.uniform(-1.5, 1.5, count) * fit.sigma * np.sqrt(maturity))
    return cevjax.Option(strike, maturity, random.choice(["put", "call"], count)), fit.model(
        spot=fit.spot * moves
    )


def _ladder(count: int) -> Market:
    return _surface_book(max(count // _SPOTS, 1), np.linspace(0.85, 1.15, _SPOTS)[:, None])


def _prices(market: Callable[[int], Market]) -> Callable[[int], Call]:
    return lambda count: partial(cevjax.price, *market(count))


def _greeks(market: Callable[[int], Market]) -> Callable[[int], Call]:
    def prepared(count: int) -> Call:
        option, model = market(count)
        return lambda: cevjax.greeks(option, model).vega

    return prepared


def _with_sigma(model: cevjax.CEV, sigma: Any) -> cevjax.CEV:
    return eqx.tree_at(lambda model: model.sigma, model, sigma)


def _compiled_book(count: int) -> Call:
    option, model = book(count)
    return partial(jax.jit(lambda sigma: cevjax.price(option, _with_sigma(model, sigma))), model.sigma)


def _implied(market: Callable[[int], Market], count: int) -> Call:
    option, model = market(count)
    quotes, blind = np.asarray(cevjax.price(option, model)), _with_sigma(model, np.full(count, 0.3))

    def call() -> np.ndarray:
        # A quote at its intrinsic value has no sigma, and saying so is no failure.
        status = np.asarray(cevjax.implied_sigma(option, blind, quotes).status)
        return np.where(status == cevjax.Status.NOT_CONVERGED, np.nan, status)

    return call


def _single(_: int) -> Call:
    return partial(cevjax.price, cevjax.Option(10.0, 0.5), _PAPERS_MODEL)


def _papers_scheme(count: int) -> Call:
    return partial(cevjax.price, cevjax.Option(np.linspace(9, 11.5, count), 0.5), _PAPERS_MODEL, "dcsl")


class Workload(NamedTuple):
    title: str
    size: int
    prepare: Callable[[int], Call]


WORKLOADS = {
    "book": Workload("Prices of unrelated contracts", BOOK_SIZE, _prices(book)),
    "book-jit": Workload("The book under `jit`", BOOK_SIZE, _compiled_book),
    "book-greeks": Workload("The book's Greeks", BOOK_SIZE, _greeks(book)),
    "book-implied": Workload("The book's implied sigma", BOOK_SIZE, partial(_implied, book)),
    "single": Workload("A single price", 1, _single),
    "chain": Workload("A stock's chain", 5000, _prices(_stock_chain)),
    "index-chain": Workload("An index's chain, alpha = -6", 5000, _prices(_index_chain)),
    "index-chain-greeks": Workload("The index chain's Greeks", 5000, _greeks(_index_chain)),
    "dividend-book": Workload("A book with quarterly cash dividends", 2000, _prices(_dividend_book)),
    "dividend-chain": Workload("A chain with quarterly cash dividends", 5000, _prices(_dividend_chain)),
    "dividend-implied": Workload(
        "The dividend book's implied sigma", 2000, partial(_implied, _dividend_book)
    ),
    "surface-book": Workload("A book under a fitted surface", 1000, _prices(_surface_book)),
    "surface-book-greeks": Workload("Its Greeks", 1000, _greeks(_surface_book)),
    "spot-ladder": Workload("A ladder of 31 spots under it, for each spot", 200 * _SPOTS, _prices(_ladder)),
    "dcsl": Workload("The paper's first example by DCSL", 64, _papers_scheme),
}
