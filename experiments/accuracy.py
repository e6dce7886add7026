"""Errors on the reference tables, and how often the error estimate covers them."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import cevjax
from experiments.contracts import objects

TABLES = Path(__file__).parents[1] / "tests" / "reference"
GREEKS = ("delta", "gamma", "theta", "vega", "rho", "dalpha", "boundary")


def load(name: str) -> tuple[pd.DataFrame, cevjax.Option, cevjax.CEV]:
    table = pd.read_csv(TABLES / f"{name}.csv")
    cells = table["dividends"].fillna("") if "dividends" in table else [""] * len(table)
    schedules = [[tuple(map(float, pair.split(":"))) for pair in cell.split()] for cell in cells]
    most = max(map(len, schedules))
    pairs = np.reshape([paid + [(0, 0)] * (most - len(paid)) for paid in schedules], (len(table), most, 2))
    return table, *objects(table, cevjax.Dividends(pairs[..., 0], pairs[..., 1]))


def scaled_errors(table: pd.DataFrame, column: str, values: Any) -> np.ndarray:
    """Absolute errors in the column's natural unit. A NaN counts as infinite."""
    size = np.maximum(table.spot, table.strike)
    units = {
        "delta": lambda: 1,
        "gamma": lambda: 1 / (table.spot * table.sigma * table.maturity**0.5),
        "theta": lambda: size / table.maturity,
        "boundary": lambda: table.ref_boundary,
    }
    unit = units[column]() if column in units else table.get("tolerance", size)
    return (abs(np.asarray(values) - table[f"ref_{column}"]) / unit).fillna(np.inf).to_numpy()


def typical_and_worst(errors: np.ndarray) -> tuple[float, float]:
    return float(np.quantile(errors, 0.95, method="higher")), float(errors.max())


def estimate_coverage(table: pd.DataFrame, solution: cevjax.Solution) -> float:
    """The share of rows whose error is below three times its estimate, or below 1e-8 of the size."""
    error = abs(np.asarray(solution.price) - table.ref_price)
    return float(
        np.mean(
            (error <= 3 * np.asarray(solution.error)) | (error < 1e-8 * np.maximum(table.spot, table.strike))
        )
    )


def main() -> None:
    def show(label: str, table: pd.DataFrame, column: str, values: Any) -> None:
        print(
            "| {} | {:.1e} | {:.1e} |".format(label, *typical_and_worst(scaled_errors(table, column, values)))
        )

    print("| Table | 95% | Worst |\n|---|---|---|")
    core, option, model = load("core")
    for method in (cevjax.Auto("low"), cevjax.Auto(), cevjax.Auto("high"), cevjax.FixedGrid()):
        show(
            f"core, {type(method).__name__} {method.accuracy}",
            core,
            "price",
            cevjax.price(option, model, method),
        )
    greeks = cevjax.greeks(option, model)
    for column in GREEKS:
        show(f"core, {column}", core, column, getattr(greeks, column))
    coverage = {}
    for name in ("core", "edge", "steep", "dividends", "published"):
        table, option, model = load(name)
        solution = cevjax.solve(option, model, error=name != "published")
        if name != "core":
            show(name, table, "price", solution.price)
        if name != "published":
            coverage[name] = estimate_coverage(table, solution)
    print(
        "\nCovered by three times the error estimate:",
        *(f"{name} {share:.1%}" for name, share in coverage.items()),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
