"""Prices and Greeks of random contracts, against the grid.

The contracts are everyday ones, steep puts, and draws over the whole supported range. Each that has an
exercise boundary is solved twice more: with the spot on the reported boundary, and beside it. The rows are
saved after each batch. It exits with 1 if a contract fails or a number is off.
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import cevjax
from cevjax.core.ranges import RANGES
from cevjax.methods.method import PRICE_JUMP
from experiments.contracts import everyday, objects, steep, whole_range

BATCH = 300
# The most that a number may be off, in the units of `natural_units`.
TOLERANCES = {
    "price": PRICE_JUMP,
    "delta": 5e-4,
    "gamma": 1e-2,
    "theta": 5e-4,
    "vega": 3e-4,
    "rho": 1e-3,
    "dalpha": 1e-4,
}
NUMBERS = list(TOLERANCES)
DATES = 4  # of dividends, as `whole_range` draws them
TIMES, AMOUNTS = ([f"dividend_{name}_{i}" for i in range(DATES)] for name in ("time", "amount"))


def drawn(count: int, seed: int) -> pd.DataFrame:
    third = count // 3
    wild, dividends = whole_range(count - 2 * third, seed)
    wild[TIMES], wild[AMOUNTS] = np.asarray(dividends.times), np.asarray(dividends.amounts)
    books = {"whole range": wild, "everyday": everyday(third, seed), "steep": steep(third, seed)}
    book = pd.concat(books, names=["family"]).reset_index(level=0).reset_index(drop=True)
    book = book.fillna({"exercise": "american"} | dict.fromkeys(TIMES + AMOUNTS, 0.0))
    return book.assign(reference_spot=book.spot.where(book.spot > 0, 1.0), placed="as drawn")


def total_volatility(book: pd.DataFrame) -> pd.Series:
    return book.sigma * (book.spot / book.reference_spot) ** book.alpha * book.maturity**0.5


def at_boundary(book: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Copies with the spot on the boundary, and up to a tenth of a standard deviation to either side."""
    rng, on = np.random.default_rng(seed), book.assign(spot=book.boundary, placed="on the boundary")
    width = np.minimum(total_volatility(on), 1 / (1 + abs(on.alpha)))
    outwards = np.where(on.kind == "put", 1, -1) * rng.choice([1, -1], len(on), p=[0.8, 0.2])
    spot = on.spot * np.exp(outwards * width * 10 ** rng.uniform(-3, -1, len(on)))
    both = pd.concat([on, on.assign(spot=spot, placed="beside it")], ignore_index=True)
    volatility = total_volatility(both) / both.maturity**0.5
    is_supported = (both.spot / both.strike).between(1e-6, 1e6) & (both.spot < RANGES["spot"].high)
    return both[is_supported & (volatility < RANGES["sigma"].high)]


def contracts(book: pd.DataFrame) -> tuple[cevjax.Option, cevjax.CEV]:
    return objects(book, cevjax.Dividends(book[TIMES].to_numpy(), book[AMOUNTS].to_numpy()))


def solved(book: pd.DataFrame, method: cevjax.FixedGrid | None = None) -> pd.DataFrame:
    result = cevjax.greeks(*contracts(book), method).to_frame(book.index)
    return result[["status", "method", "boundary", *TOLERANCES]]


def natural_units(book: pd.DataFrame) -> pd.DataFrame:
    """For an everyday contract of a year, each is about what the accuracy tables use."""
    size, volatility = np.maximum(book.spot, book.strike), total_volatility(book)
    width = np.minimum(volatility, 1 / (1 + abs(book.alpha)))
    return pd.DataFrame(
        {
            "price": size,
            "delta": 1.0,
            "gamma": 1 / (book.spot * width),
            "theta": size / book.maturity,
            "vega": size * np.maximum(book.maturity**0.5, volatility / book.sigma),
            "rho": size * np.maximum(book.maturity, 1),
            "dalpha": size * (1 + abs(np.log(book.spot / book.reference_spot))),
        }
    )


def shares(book: pd.DataFrame, reference: pd.DataFrame, change: pd.DataFrame | float = 0.0) -> pd.DataFrame:
    """Each number's error, less the reference's own, as a share of its tolerance."""
    errors = abs(book[NUMBERS] - reference[NUMBERS]) - change
    result = (errors / natural_units(book) / pd.Series(TOLERANCES)).mask(errors <= 0, 0.0)
    # Gamma jumps at the boundary, which two methods place a little apart.
    gamma = result.gamma.mask((book.gamma == 0) != (reference.gamma == 0), 0.0)
    # Early exercise sets in at a rate of zero, so rho has two values there.
    return result.assign(
        gamma=gamma, rho=result.rho.mask((book.rate == 0) & (book.exercise == "american"), 0.0)
    )


def against_the_grid(book: pd.DataFrame) -> pd.DataFrame:
    """The finest grid is slow, so it is asked only where the standard one disagrees."""
    coarse = solved(book, cevjax.FixedGrid())
    found = shares(book, coarse)
    if (is_disputed := ~(found <= 1).all(axis=1)).any():
        fine = solved(book[is_disputed], cevjax.FixedGrid("high"))
        # Its Greeks are trusted no further than the two agree.
        change = abs(fine[NUMBERS] - coarse[NUMBERS][is_disputed]).fillna(0.0).assign(price=0.0)
        found[is_disputed] = shares(book[is_disputed], fine, change)
    return found.fillna(np.inf)


def against_a_finer_grid(book: pd.DataFrame) -> pd.DataFrame:
    fine = np.asarray(cevjax.solve(*contracts(book), cevjax.FixedGrid("high")).price)
    errors = abs(book.price - fine) / natural_units(book).price
    return (errors / TOLERANCES["price"]).fillna(np.inf).to_frame("price")


def swept(count: int, sample: int, seed: int) -> pd.DataFrame:
    """With the errors as shares of their tolerances, and what is wrong with each row."""
    terms = drawn(count, seed)
    first = terms.join(solved(terms))
    placed = at_boundary(first, seed)[terms.columns]
    book = pd.concat([first, placed.join(solved(placed))], ignore_index=True)
    is_ok = book.status == "ok"
    by_grid = book[is_ok & book.method.isin(["fixed_grid", "shared"])]
    found = pd.concat(
        [
            against_the_grid(book[is_ok & book.method.isin(["closed_form", "boundary_integral"])]),
            against_a_finer_grid(by_grid.sample(min(sample, len(by_grid)), random_state=seed)),
        ]
    ).reindex(book.index)
    is_off = (found > 1) | ~np.isfinite(book[NUMBERS])
    faults = is_off.apply(lambda row: " ".join(row.index[row]), axis=1).where(is_ok, book.status)
    return book.join(found.add_suffix("_share")).assign(faults=faults)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000, help="contracts to draw")
    parser.add_argument("--sample", type=int, default=10, help="of the grid's own prices to check in a batch")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("results/sweep.csv"))
    args = parser.parse_args()
    args.output.parent.mkdir(parents=True, exist_ok=True)

    batches = []
    for start in range(0, args.count, BATCH):
        seed = int(np.random.SeedSequence([args.seed, start]).generate_state(1)[0])
        with np.errstate(all="ignore"):
            batch = swept(min(BATCH, args.count - start), args.sample, seed)
        batch.to_csv(args.output, mode="a" if start else "w", header=not start, index=False)
        batches.append(batch)
        print(
            f"{min(start + BATCH, args.count)} drawn; {(batch.faults != '').sum()} faults in this batch",
            file=sys.stderr,
        )

    rows = pd.concat(batches, ignore_index=True)
    groups = rows.groupby(["method", "placed"])
    worst = groups[[f"{name}_share" for name in TOLERANCES]].max().round(2).set_axis(NUMBERS, axis=1)
    print("The worst errors, as shares of their tolerances\n")
    print(worst.assign(contracts=groups.size()).to_string(na_rep=""))
    faulty = rows[rows.faults != ""]
    print(f"\n{len(faulty)} of {len(rows)} rows have a fault. All are in {args.output}")
    if len(faulty):
        print(faulty.groupby(["family", "method", "faults"]).size().to_string())
    return int(len(faulty) > 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
