"""The order of work: a European fit, then the yields and the parameters in turn until both settle."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cevjax.calibration.black import Black, quote_weights
from cevjax.calibration.cev.objective import Objective
from cevjax.calibration.cev.parameters import Bounds
from cevjax.calibration.cev.yields import ImpliedYields
from cevjax.calibration.least_squares import (
    Minimiser,
    Outcome,
    in_rounds,
    least_squares,
    parameters_of,
    resume,
)
from cevjax.calibration.market import Market
from cevjax.calibration.pairs import Pairs
from cevjax.calibration.pricer import Pricer
from cevjax.calibration.quotes import Quotes
from cevjax.calibration.screening import choose_quotes
from cevjax.calibration.settings import Settings
from cevjax.tables.chains.chain import Chain


class Fitted(NamedTuple):
    """The raw result. `chain` holds the fitted quotes, and `yields` is None unless they were implied."""

    chain: Chain
    objective: Objective
    outcomes: list[Outcome]
    yields: ImpliedYields | None
    restarts: int


def fit_cev(
    chain: Chain,
    market: Market,
    bounds: Bounds,
    start: np.ndarray | None,
    settings: Settings,
    pricer: Pricer,
    *,
    implies_yields: bool,
) -> Fitted:
    """Fit a chain that has passed `drop_unusable`."""
    yields = None
    if implies_yields and (pairs := Pairs.near_the_money(Quotes.of(chain.quotes), market)):
        yields = ImpliedYields(pairs, market, pricer)
        market = yields.market
    chain = choose_quotes(chain, market, settings, unknowns=int(bounds.is_fitted.sum()))
    objective = _objective(Quotes.of(chain.quotes), market, bounds, settings, pricer)

    minimise, refine, restarts = _minimiser(settings), partial(_with_refined_yields, yields), 0
    guesses, quotes = _first_guesses(objective), objective.quotes
    typical = market.model(quotes.maturity, *np.median(list(guesses.values()), axis=0))
    pricer.compile_slopes(quotes.option(), typical)  # beside the European fit's kernel
    european = least_squares(objective.as_european(), guesses)
    objective = refine(objective, european)
    if start is not None:
        # The default optimiser makes the long way from a start on cheap European prices.
        searched = objective if settings.optimizer is not None else objective.as_european()
        outcomes = minimise(searched, dict.fromkeys(european, start))
        if stranded := _stranded(searched, outcomes, parameters_of(european)):
            outcomes, restarts = resume(minimise, searched, outcomes, stranded), len(stranded)
        european = outcomes
    elif settings.optimizer is not None:
        outcomes = minimise(objective, parameters_of(european))
    if settings.optimizer is None:
        # The premium is nearly linear, so cheap European steps do most of the American work too.
        near = minimise(objective.tangent_european(parameters_of(european)), parameters_of(european))
        objective = refine(objective, near)
        outcomes = resume(minimise, objective, near)
    objective, outcomes = in_rounds(minimise, refine, objective, outcomes)
    return Fitted(chain, objective, list(outcomes.values()), yields, restarts)


def _objective(
    quotes: Quotes, market: Market, bounds: Bounds, settings: Settings, pricer: Pricer
) -> Objective:
    key = quotes.maturity if settings.per_expiry else np.zeros_like(quotes.maturity)
    groups = [np.flatnonzero(key == value) for value in np.unique(key)]
    return Objective(quotes, quote_weights(quotes, market), groups, market, bounds, settings.robust, pricer)


def _minimiser(settings: Settings) -> Minimiser:
    limit: dict[str, Any] = {} if settings.max_steps is None else {"most_steps": settings.max_steps}
    if settings.optimizer is None:
        return partial(least_squares, **limit)
    from cevjax.calibration.cev.descent import descend  # Optax is slow to import

    return partial(descend, settings.optimizer, **limit)


def _first_guesses(objective: Objective) -> dict[int, np.ndarray]:
    """A line through the smile: log volatility is close to log sigma + alpha log(K / S) / 2."""
    quotes, market = objective.quotes, objective.market
    black = Black(quotes, market)
    volatility = black.rough_volatility(quotes.price)
    weights = objective.weights * black.vega(volatility)
    halfway = np.log(np.sqrt(quotes.strike * market.spot) / market.reference_spot)
    guesses = {}
    for fit, rows in enumerate(objective.groups):
        x, y, w = halfway[rows], np.log(volatility[rows]), weights[rows] ** 2 + 1e-30
        x_mean, y_mean = np.average(x, weights=w), np.average(y, weights=w)
        # The small constant holds alpha near zero if the strikes are all alike.
        slope = np.average((x - x_mean) * (y - y_mean), weights=w) / (
            np.average((x - x_mean) ** 2, weights=w) + 1e-6
        )
        alpha = np.clip(slope, objective.bounds.low[1], objective.bounds.high[1])
        guesses[fit] = objective.bounds.clip(np.array([np.exp(y_mean - alpha * x_mean), alpha]))
    return guesses


def _with_refined_yields(
    yields: ImpliedYields | None, objective: Objective, outcomes: Mapping[int, Outcome]
) -> Objective:
    if yields is None:
        return objective
    fitted = [objective.quotes.maturity[rows[0]] for rows in objective.groups]
    yields.refine(np.interp(yields.maturities, fitted, [each.at.parameters[1] for each in outcomes.values()]))
    return objective if yields.market == objective.market else replace(objective, market=yields.market)


def _stranded(
    objective: Objective, outcomes: Mapping[int, Outcome], european: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The European starts that beat a converged fit, which must then be on a plateau or a local minimum."""
    rivals = objective.linearise(european)
    return {
        fit: european[fit]
        for fit, outcome in outcomes.items()
        if outcome.converged and outcome.at.loss > 1.01 * rivals[fit].loss + 1e-4 * len(outcome.at.price)
    }
