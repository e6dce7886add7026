"""`price_table` and `implied_table`, and the jobs that they and the commands run."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from cevjax.core.status import MethodUsed, Status
from cevjax.core.stickiness import Sticky, stickiness_ratio
from cevjax.frames.inputs import book_and_market
from cevjax.frames.job import Job
from cevjax.methods.registry import MethodChoice, method_named
from cevjax.pricing import verbs
from cevjax.pricing.implied import implied_sigma
from cevjax.pricing.smile import black_scholes, implied_by
from cevjax.pricing.sticky import greeks as sticky_greeks
from cevjax.tables.chains.chain import Chain
from cevjax.tables.formats.frames import FIRST_LINE
from cevjax.tables.formats.reader import Source

_GREEKS = ("delta", "gamma", "theta", "vega", "rho", "dalpha", "boundary")
_EXTENDED_GREEKS = ("vanna", "volga", "charm", "dividend_rho")
_LOCAL_NOTE = (
    "The Greeks hold the surface fixed in level (--sticky local). --sticky strike gives Black-Scholes Greeks "
    "at each implied volatility, as brokers show them."
)


def price_table(
    table: Source | Chain,
    greeks: bool = False,
    *,
    extended_greeks: bool = False,
    sticky: Sticky | None = None,
    error: bool = False,
    method: MethodChoice = None,
    accuracy: str | None = None,
    progress: bool = False,
    **keywords: Any,
) -> pd.DataFrame:
    """`cevjax price` in Python: the table's columns, then price, method and status, in float64.

    A DataFrame keeps its index and every row. A row that cannot be priced has NaN, and its reason under
    status. What the reader decided is in `attrs["notes"]`, and what to check is a warning.

    Args:
        table: A DataFrame, a path, a file object or parsed JSON, with the columns kind, spot, strike,
            maturity (or expiry), rate, sigma and alpha.
        greeks: Whether to add delta, gamma, theta, vega, rho, dalpha and boundary.
        extended_greeks: Whether to add those, and vanna, volga, charm and dividend_rho.
        sticky: The rule for the Greeks, as for `cevjax.greeks`; by default "local". Giving one adds the
            Greeks and implied_volatility.
        error: Whether to add an estimate of each price's numerical error.
        method: A method or its name.
        accuracy: "low", "standard" or "high", for a method given by name.
        progress: Whether to show a progress bar on standard error.
        **keywords: The command's other flags. A field, such as `alpha=0` or `rate=curve`, supplies a
            missing column and fills blank cells. `model` is a `Calibration` or its file. `date` and
            `expiry_time` say when expiries count from and to. `underlying` is the ticker that they
            are for. `calendar`, `strike_scale`, `price_scale`, `columns`, `date_order`, `decimal`,
            `encoding` and `sheet` are as for `read_chain`.
    """
    choices: dict[str, Any] = {
        "greeks": greeks,
        "extended_greeks": extended_greeks,
        "sticky": sticky,
        "error": error,
    }
    return _as_frame(pricing_job(table, method, accuracy, **choices, **keywords), table, progress)


def implied_table(
    table: Source | Chain,
    greeks: bool = False,
    *,
    method: MethodChoice = None,
    accuracy: str | None = None,
    progress: bool = False,
    **keywords: Any,
) -> pd.DataFrame:
    """`cevjax implied` in Python: the table's columns, then implied_sigma and status.

    The table has a price, or a bid and an ask, in place of the sigma. A `Chain` brings its spot, date and
    exercise style, and alpha is then 0 by default. `greeks` adds the Greeks at each implied sigma. All
    else is as for `price_table`.
    """
    return _as_frame(implied_job(table, method, accuracy, greeks=greeks, **keywords), table, progress)


def pricing_job(
    table: Source | Chain | None,
    method: MethodChoice,
    accuracy: str | None,
    *,
    greeks: bool,
    extended_greeks: bool,
    error: bool,
    sticky: Sticky | None = None,
    **keywords: Any,
) -> Job:
    """Read the table as `price_table` does. Without one, the keywords describe one contract."""
    rule = "local" if sticky is None else sticky
    is_local = stickiness_ratio(rule) is None
    chosen, has_greeks = _method(method, accuracy), greeks or extended_greeks or sticky is not None
    numbers = ["price", *_GREEKS * has_greeks, *_EXTENDED_GREEKS * extended_greeks, *["error"] * error]

    def compute(option: Any, model: Any, rows: pd.DataFrame, progress: bool) -> dict[str, Any]:
        settings: dict[str, Any] = {"error": error, "progress": progress}
        if has_greeks:
            solution: Any = sticky_greeks(
                option, model, chosen, sticky=rule, extended=extended_greeks, **settings
            )
        else:
            solution = verbs.solve(option, model, chosen, **settings)
        results = {name: getattr(solution, name) for name in [*numbers, "status"]}
        if sticky is not None:
            results["implied_volatility"] = (
                implied_by(solution, option, model, chosen).sigma if is_local else solution.implied_volatility
            )
        return results | {"method": MethodUsed.labels(solution.method)}

    book, market = book_and_market(table, with_prices=False, **keywords)
    if has_greeks and sticky is None and market.fit is not None and market.fit.surface is not None:
        book = replace(book, notes=(*book.notes, _LOCAL_NOTE))
    return Job(
        book, market, [*numbers, *["implied_volatility"] * (sticky is not None), "method", "status"], compute
    )


def implied_job(
    table: Source | Chain | None,
    method: MethodChoice,
    accuracy: str | None,
    *,
    greeks: bool = False,
    **keywords: Any,
) -> Job:
    """Likewise for `implied_table`."""
    chosen = _method(method, accuracy)

    def compute(option: Any, model: Any, rows: pd.DataFrame, progress: bool) -> dict[str, Any]:
        prices: Any = rows["price"].to_numpy()
        if "implied_volatility" in rows:  # a chain that has no prices
            prices = verbs.price(option, black_scholes(option, model, rows["implied_volatility"].to_numpy()))
        found = implied_sigma(option, model, prices, chosen)
        sigma, status = np.asarray(found.sigma), np.asarray(found.status)
        results = {"implied_sigma": sigma}
        if greeks and (is_found := status == Status.OK).any():
            sigma = np.where(is_found, sigma, np.median(sigma[is_found]))
            solution = verbs.greeks(
                option, eqx.tree_at(lambda m: m.sigma, model, sigma), chosen, progress=progress
            )
            results |= {name: np.asarray(getattr(solution, name)) for name in _GREEKS}
            status = np.where(is_found, solution.status, status)
        return {name: np.where(status == Status.OK, x, np.nan) for name, x in results.items()} | {
            "status": status
        }

    columns = ["implied_sigma", *_GREEKS * greeks, "status"]
    return Job(*book_and_market(table, with_prices=True, **keywords), columns, compute)


def _method(method: MethodChoice, accuracy: Any) -> MethodChoice:
    if method is None or isinstance(method, str):
        return method_named(method or "auto", accuracy or "standard")
    if accuracy is not None:
        raise TypeError("accuracy goes with a method's name; a method object has its own")
    return method


def _as_frame(job: Job, table: Source | Chain, progress: bool) -> pd.DataFrame:
    table = table.quotes if isinstance(table, Chain) else table
    for warning in job.book.warnings:
        warnings.warn(warning, UserWarning, stacklevel=3)
    results = pd.concat(job.slices(progress=progress))
    if isinstance(table, pd.DataFrame):
        inputs = table
        results = results.reindex(range(FIRST_LINE, FIRST_LINE + len(table)))
        results["status"] = results["status"].mask(results["status"].isna(), "the row holds no contract")
    else:
        inputs = pd.concat([_typed(cells) for _, cells in job.book.cells.items()], axis=1, ignore_index=True)
        inputs = inputs.set_axis(job.book.cells.columns, axis=1).reset_index(drop=True)
    headers, notes = job.input_headers(list(inputs.columns))
    frame = inputs.set_axis(headers, axis=1) if notes else inputs.copy()
    for name in job.columns:
        frame[name] = results[name].to_numpy()
    frame.attrs["notes"] = (*job.book.notes, *notes)
    return frame


def _typed(cells: pd.Series) -> pd.Series:
    """A file's column as numbers, if all of it is plain numbers. A code such as 007 stays text."""
    cells = cells.str.strip()
    if cells.str.fullmatch(r"(-?(0|[1-9][0-9]{0,14})(\.[0-9]*)?([eE][-+]?[0-9]+)?)?").all():
        with suppress(ValueError):
            return cells.astype("int64")
        return cells.mask(cells == "", "nan").astype("float64")
    return cells
