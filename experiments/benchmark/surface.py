"""A surface's fit, time and stability, beside QuantLib's Andreasen-Huge on de-Americanised quotes.

python -m experiments.benchmark.surface [CHAIN --rate 0.053]
"""

import argparse
import dataclasses
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import QuantLib as ql

import cevjax
from experiments.benchmark.timing import Line, seconds, warm_seconds

EXAMPLE = Path(cevjax.__file__).parent / "examples" / "smile.csv"
_CONTRACT = ["maturity", "strike"]


def _option(quotes: pd.DataFrame) -> cevjax.Option:
    return cevjax.Option(*(quotes[name].to_numpy() for name in ("strike", "maturity", "kind", "exercise")))


def share_inside(quotes: pd.DataFrame, fit: cevjax.Calibration) -> float:
    """Priced afresh."""
    price = np.asarray(cevjax.price(_option(quotes), fit.model()))
    return float(np.mean((quotes["bid"] <= price) & (price <= quotes["ask"])))


def withheld_share(chain: cevjax.Chain, fit: cevjax.Calibration, rate: float) -> tuple[float, int]:
    """Refits without every third fitted strike of each expiry: their share inside, and their number."""
    withheld = fit.quotes[fit.quotes.groupby("maturity")["strike"].rank(method="dense") % 3 == 2]
    is_withheld = pd.MultiIndex.from_frame(chain.quotes[_CONTRACT]).isin(withheld.set_index(_CONTRACT).index)
    refit = cevjax.calibrate(chain.drop(is_withheld, "withheld"), rate=rate, surface=True)
    return share_inside(withheld, refit), len(withheld)


def delta_changes(chain: cevjax.Chain, fit: cevjax.Calibration, rate: float) -> np.ndarray:
    """Refits with each mid anywhere in its spread: how far each fitted quote's delta moves."""
    mids = np.random.default_rng(0).uniform(chain.quotes["bid"], chain.quotes["ask"])
    shaken = dataclasses.replace(chain, quotes=chain.quotes.assign(price=mids))
    refit = cevjax.calibrate(shaken, rate=rate, surface=True)
    before, after = (np.asarray(cevjax.solve(_option(fit.quotes), x.model()).delta) for x in (fit, refit))
    return abs(after - before)


def andreasen_huge(fit: cevjax.Calibration) -> tuple[float, float]:
    """Its share inside the spread, and its seconds. It is given our forwards and early exercise premiums."""
    today, day_count, spot = ql.Date(2, 1, 2025), ql.Actual365Fixed(), fit.spot
    ql.Settings.instance().evaluationDate = today
    quotes = fit.quotes.dropna(subset="volatility").drop_duplicates(_CONTRACT)
    times = fit.expiries["maturity"].to_numpy()
    discounts = dict(zip(times, np.exp(-fit.expiries["rate"] * times), strict=True))
    forwards = dict(zip(times, fit.expiries["forward"], strict=True))

    def day(maturity: float) -> ql.Date:
        return today + round(365 * maturity)

    def curve(factors: list[float]) -> ql.YieldTermStructureHandle:
        return ql.YieldTermStructureHandle(
            ql.DiscountCurve([today, *map(day, times)], [1, *factors], day_count)
        )

    kinds = [ql.Option.Call if kind == "call" else ql.Option.Put for kind in quotes["kind"]]
    contracts = list(zip(kinds, quotes["strike"], quotes["maturity"], strict=True))
    targets = ql.CalibrationSet()
    for (kind, strike, time), volatility in zip(contracts, quotes["volatility"], strict=True):
        option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(day(time)))
        targets.push_back((option, ql.SimpleQuote(volatility)))
    peer = ql.AndreasenHugeVolatilityInterpl(
        targets,
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        curve(list(discounts.values())),
        curve([discounts[time] * forwards[time] / spot for time in times]),
        ql.AndreasenHugeVolatilityInterpl.CubicSpline,
        ql.AndreasenHugeVolatilityInterpl.CallPut,
    )
    elapsed = seconds(lambda: peer.calibrationError() and None)
    misses = [
        peer.optionPrice(time, strike, kind)
        - ql.blackFormula(kind, strike, forwards[time], volatility * time**0.5, discounts[time])
        for (kind, strike, time), volatility in zip(contracts, quotes["volatility"], strict=True)
    ]
    return float(np.mean(np.abs(misses) <= (quotes["ask"] - quotes["bid"]) / 2)), elapsed


def surface(path: Path = EXAMPLE, rate: float = 0.05) -> Iterator[Line]:
    chain = cevjax.read_chain(path)
    fitting = partial(cevjax.calibrate, chain, rate=rate, surface=True)
    fit = fitting()
    yield Line(
        f"A surface for {path.name} ({fit.quotes_used:,} quotes, {len(fit.expiries)} expiries)",
        f"{share_inside(fit.quotes, fit):.1%} inside the spread, {fit.volatility_rmse:.2f} volatility "
        f"points, {warm_seconds(fitting, 1):.1f} s",
    )
    yield Line("QuantLib's Andreasen-Huge on them", "{:.1%} inside, {:.1f} s".format(*andreasen_huge(fit)))
    yield Line(
        "Every third strike withheld", "{:.1%} of {:,} inside".format(*withheld_share(chain, fit, rate))
    )
    changes = delta_changes(chain, fit, rate)
    yield Line(
        "Delta, as mids move in their spreads", f"median {np.median(changes):.4f}, worst {changes.max():.4f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chain", nargs="?", type=Path, default=EXAMPLE)
    parser.add_argument("--rate", type=float, default=0.05)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for line in surface(args.chain, args.rate):
        print(line, flush=True)
