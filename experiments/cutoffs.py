"""What each of the boundary integral's tolerances and routing limits keeps out.

Random puts, half of them with the spot beside the boundary, are solved by each stage and by a far finer
collocation. The answers that a check refuses can then be set beside those that pass.
"""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cevjax.methods.cev.boundary_integral import BoundaryIntegral, checks, valuation
from cevjax.methods.cev.boundary_integral.rules import Collocation
from cevjax.methods.cev.unit_put import UnitPut
from experiments.contracts import everyday, steep

FINE = Collocation(nodes=14, node_points=20, spot_points=64, newton_steps=12, terms=7, is_wide=True)
FINE_SLACK = 0.1
CHECKS = [f"estimated {name}" for name in checks.Errors._fields]
LANES = 32


def extreme(count: int, seed: int) -> pd.DataFrame:
    """Puts of one year, across the stages' domains and past their ends."""
    rng = np.random.default_rng(seed)

    def magnitude(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    rate = np.where(rng.random(count) < 0.5, magnitude(1e-6, 1), magnitude(0.01, 1))
    yields = [0 * rate, -magnitude(1e-4, 1), rate * magnitude(0.3, 3), magnitude(1e-4, 1)]
    dividend_yield = np.choose(rng.integers(4, size=count), yields)
    sigma = np.maximum(magnitude(0.002, 5), abs(rate - dividend_yield) / rng.uniform(0.1, 12, count))
    alpha = rng.choice([-1, 1], count, p=[0.6, 0.4]) * np.minimum(magnitude(0.02, 8) / sigma, 100)
    strike = np.exp(1.5 * rng.normal(size=count) * np.minimum(np.minimum(sigma, 1), 2 / abs(alpha)))
    terms = {"rate": rate, "dividend_yield": dividend_yield, "sigma": sigma, "alpha": alpha}
    return pd.DataFrame({"kind": "put", "spot": 1.0, "strike": strike, "maturity": 1.0} | terms)


def unit_puts(book: pd.DataFrame) -> UnitPut:
    is_call = (book.kind == "call").to_numpy()
    put = np.array(
        [book.spot / book.strike, book.maturity, book.rate, book.dividend_yield, book.sigma, book.alpha]
    )
    call = np.array([1 / put[0], put[1], put[3], put[2], put[4], -put[5]])
    return UnitPut._make([*np.where(is_call, call, put), np.ones_like(is_call), is_call])


@partial(jax.jit, static_argnums=(0, 1))
def _solve_chunk(stage: BoundaryIntegral, sizes: Collocation, unit: UnitPut) -> jax.Array:
    put, spot = stage.as_rows(unit)
    (price, delta, gamma, boundary), residuals = valuation.value(put, spot, sizes)
    theta = (
        put.r * price
        - (put.r - put.q) * spot * delta
        - (put.volatility(jnp.log(spot)) * spot) ** 2 * gamma / 2
    )
    pairs = (price, 1 - spot), (delta, -1.0), (theta, 0.0)
    held = [jnp.where(spot > boundary, holding, exercised) for holding, exercised in pairs]
    errors = checks.estimated_errors(put, spot, boundary, residuals)
    shares = [
        jnp.max(error, axis=0, keepdims=True) / most
        for error, most in zip(errors, checks.TOLERANCES, strict=True)
    ]
    return jnp.concatenate([*held, boundary, *shares])


def solved(stage: BoundaryIntegral, sizes: Collocation, puts: UnitPut) -> pd.DataFrame:
    """The answers before any check, and each estimated error as a share of its tolerance."""
    count = len(puts.spot)
    chunks = np.resize(np.arange(count), (-(-count // LANES), LANES))
    table = np.hstack([_solve_chunk(stage, sizes, UnitPut._make(x[at] for x in puts)) for at in chunks])
    return pd.DataFrame(table.T[:count], columns=["price", "delta", "theta", "boundary", *CHECKS])


def beside_boundary(puts: UnitPut, boundary: np.ndarray, seed: int) -> UnitPut:
    """Every other spot is moved to within 0.3 standard deviations of the boundary."""
    volatility = puts.sigma * boundary**puts.alpha * puts.maturity**0.5
    distance = 10 ** np.random.default_rng(seed).uniform(-3.5, -0.5, len(boundary))
    is_moved = (np.arange(len(boundary)) % 2 == 1) & (boundary > 0.01)
    spot: Any = np.where(is_moved, boundary * np.exp(distance * np.minimum(volatility, 1)), puts.spot)
    return puts._replace(spot=spot, spot_sigma=puts.sigma * spot**puts.alpha)


def compared(count: int, seed: int) -> pd.DataFrame:
    """A row for each put and stage. Errors are NaN where the fine solve fails its own, stricter checks."""
    books = {
        "everyday": everyday(count, seed),
        "steep": steep(count, seed),
        "extreme": extreme(2 * count, seed),
    }
    book = pd.concat(books, names=["book"]).reset_index(level=0)
    mild, wide = (stage for stage in BoundaryIntegral().stages() if isinstance(stage, BoundaryIntegral))
    puts = unit_puts(book)
    puts = beside_boundary(puts, solved(wide, wide.sizes, puts).boundary.to_numpy(), seed)
    fine = solved(wide, FINE, puts)
    fine = fine.where((fine[CHECKS] < FINE_SLACK).all(axis=1))
    size = np.maximum(puts.spot, 1)
    units = {"price": size, "delta": 1, "theta": size, "boundary": np.maximum(fine.boundary, 0.05)}
    rows = {}
    for name, stage in {"mild": mild, "wide": wide}.items():
        ours = solved(stage, stage.sizes, puts)
        errors = {column: abs(ours[column] - fine[column]) / unit for column, unit in units.items()}
        rows[name] = ours.assign(
            book=book.book.to_numpy(), attempted=np.asarray(stage.covers_put(puts)), **errors
        )
    return pd.concat(rows, names=["stage", "put"]).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000, help="a quarter of the puts")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with np.errstate(all="ignore"):
        table = compared(args.count, args.seed)
    fails = ~(table[CHECKS] < 1)
    table["outcome"] = np.select(
        [~fails.any(axis=1), fails.sum(axis=1) > 1],
        ["accepted", "several"],
        fails.idxmax(axis=1).to_numpy(str),
    )
    attempted = table[table.attempted].groupby(["stage", "outcome"])
    worst = attempted[["price", "delta", "theta", "boundary"]].max().map("{:.1e}".format)
    print("The worst errors, by the check that refuses them\n")
    print(worst.assign(puts=attempted.size(), compared=attempted.price.count()).to_string())
    print("\nThe share that passes the checks, inside the routing limits and outside them\n")
    passes = (table.outcome == "accepted").groupby([table.stage, table.book, table.attempted])
    print(passes.agg(["mean", "size"]).unstack().round(3).to_string())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
