"""Seeded random books of contracts, as tables with the columns of `cevjax price`."""

import numpy as np
import pandas as pd

import cevjax


def everyday(count: int, seed: int = 0) -> pd.DataFrame:
    """Unrelated American contracts of a week to three years, struck within 1.8 standard deviations."""
    rng = np.random.default_rng(seed)
    is_call = rng.random(count) < 0.35
    maturity = np.exp(rng.uniform(np.log(1 / 52), np.log(3), count))
    sigma, spot = rng.uniform(0.1, 0.6, count), rng.uniform(50, 150, count)
    return pd.DataFrame(
        {
            "kind": np.where(is_call, "call", "put"),
            "spot": spot,
            "strike": spot * np.exp(rng.uniform(-1.8, 1.8, count) * np.minimum(sigma * maturity**0.5, 0.3)),
            "maturity": maturity,
            "rate": rng.uniform(0.005, 0.08, count),
            "dividend_yield": rng.uniform(0.003, 0.06, count) * (is_call | (rng.random(count) < 0.5)),
            "sigma": sigma,
            "alpha": rng.uniform(-2, 1, count),
        }
    )


def steep(count: int, seed: int = 0) -> pd.DataFrame:
    """American puts under the skew of an index, or a far steeper one."""
    rng = np.random.default_rng(seed)
    maturity, sigma, rate, skew = np.exp(
        rng.uniform(np.log([0.02, 0.07, 0.003, 1]), np.log([3, 0.8, 0.1, 25]), (count, 4))
    ).T
    return pd.DataFrame(
        {
            "kind": "put",
            "spot": 100.0,
            "strike": 100 * np.exp(rng.uniform(-1.5, 1.5, count) * np.minimum(sigma * maturity**0.5, 0.2)),
            "maturity": maturity,
            "rate": rate,
            "dividend_yield": rng.uniform(0, 0.05, count) * (rng.random(count) < 0.5),
            "sigma": sigma,
            "alpha": -skew,
        }
    )


def whole_range(count: int, seed: int = 0) -> tuple[pd.DataFrame, cevjax.Dividends]:
    """Contracts over every supported value, ends included. Magnitudes are uniform in their logarithm."""
    rng = np.random.default_rng(seed)

    def magnitude(low: float, high: float, zeros: float = 0.02) -> np.ndarray:
        share = rng.random(count)
        values = np.exp(rng.uniform(np.log(low), np.log(high), count))
        return np.where(share < zeros, 0.0, np.where(share > 0.99, high, values))

    def signed(low: float, high: float, least: float, zeros: float) -> np.ndarray:
        return np.where(
            rng.random(count) < 0.5, magnitude(least, high, zeros), -magnitude(least, -low, zeros)
        )

    maturity = np.where(rng.random(count) < 0.9, magnitude(1e-3, 200), magnitude(1e-9, 1e-3))
    sigma = np.where(rng.random(count) < 0.9, magnitude(0.01, 15), magnitude(1e-9, 0.01))
    spot = magnitude(1e-4, 1e9, zeros=0.005)
    spread = np.where(rng.random(count) < 0.9, np.minimum(2 * sigma * maturity**0.5, 1), 8)
    strike = (
        np.where(spot > 0, spot, 1) * np.exp(spread * rng.normal(size=count)) * (rng.random(count) > 0.005)
    )
    least_rate = -0.999 / np.maximum(maturity, 1)
    book = pd.DataFrame(
        {
            "kind": rng.choice(["put", "call"], count),
            "exercise": rng.choice(["american", "european"], count, p=[0.85, 0.15]),
            "spot": spot,
            "strike": np.minimum(strike, 1e12),
            "maturity": maturity,
            "rate": np.maximum(signed(-0.5, 2, 1e-4, zeros=0.05), least_rate),
            "dividend_yield": np.maximum(signed(-0.5, 2, 1e-4, zeros=0.3), least_rate),
            "sigma": sigma,
            "alpha": signed(-100, 10, 0.01, zeros=0.05),
        }
    )
    pays = (rng.random((count, 1)) < 0.2) & (rng.random((count, 4)) < 0.6)
    amounts = pays * spot[:, None] * np.exp(rng.uniform(np.log(1e-4), np.log(1.5), (count, 4)))
    return book, cevjax.Dividends(rng.uniform(0, 1.1, (count, 4)) * maturity[:, None], amounts)


def objects(
    book: pd.DataFrame, dividends: cevjax.Dividends | None = None
) -> tuple[cevjax.Option, cevjax.CEV]:
    option = cevjax.Option(book.strike, book.maturity, book.kind, book.get("exercise", "american"))
    terms = book.spot, book.sigma, book.alpha, book.rate, book.dividend_yield
    return option, cevjax.CEV(*terms, dividends=dividends, reference_spot=book.get("reference_spot"))
