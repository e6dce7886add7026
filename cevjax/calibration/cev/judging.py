"""How far to trust the fitted sigma and alpha."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from cevjax.calibration.assessment import Assessment, Judged, expiry_label, hopeless_fit, yield_warnings
from cevjax.calibration.black import Black
from cevjax.calibration.cev.fitting import Fitted
from cevjax.calibration.cev.linearisation import covariance
from cevjax.calibration.cev.parameters import Bounds
from cevjax.calibration.market import by_maturity
from cevjax.calibration.record import Fit
from cevjax.models.cev import CEV
from cevjax.tables.errors import listed

_VAGUE_ALPHA = 0.5  # a standard error above this, and above half of alpha, leaves even its sign open
_POOR_FIT = 5.0  # volatility points
_RESTARTED = "The start led to a worse fit than a European one, so the search began again from that."


def judge_cev(fitted: Fitted, *, is_final: bool) -> tuple[tuple[Fit, ...], Judged]:
    """Unless it `is_final` a surface will correct it, and only its failure to converge is a doubt."""
    objective, bounds, quotes = fitted.objective, fitted.objective.bounds, fitted.objective.quotes
    parameters, price = np.empty((len(quotes.price), 2)), np.empty(len(quotes.price))
    for rows, outcome in zip(objective.groups, fitted.outcomes, strict=True):
        parameters[rows], price[rows] = outcome.at.parameters, outcome.at.price
    model = objective.market.model(quotes.maturity, parameters[:, 0], parameters[:, 1])
    notes = objective.pricer.notes(quotes.option(), model) + ([_RESTARTED] if fitted.restarts else [])
    assessment = _assess(fitted, model, price)
    fits = _fits(fitted, assessment)

    def where(is_chosen: list[bool]) -> str:
        labels = [expiry_label(fit.expiry, fit.maturity) for fit, x in zip(fits, is_chosen, strict=True) if x]
        return "" if len(fits) == 1 else " at " + listed(labels)

    doubts = []
    if any(has_failed := [not fit.converged for fit in fits]):
        doubts.append(
            f"The fit did not converge{where(has_failed)}, so its parameters are not a minimum. "
            "Allow more steps, try another start, or fix a parameter."
        )
    is_pinned = [bool(bounds.is_fitted[0]) and fit.sigma in (bounds.low[0], bounds.high[0]) for fit in fits]
    is_hopeless = [
        is_final and assessment.is_hopeless(rows, is_robust=objective.robust) for rows in objective.groups
    ]
    if any(is_hopeless):
        doubts.append(hopeless_fit(where(is_hopeless)))
    (doubts if is_final or any(is_pinned) else notes).extend(_parameter_doubts(fits, bounds, where))
    flaws = zip(fits, is_pinned, is_hopeless, strict=True)
    fits = tuple(replace(fit, converged=False) if any(flaw) else fit for fit, *flaw in flaws)
    return fits, Judged(assessment, notes, _market_warnings(fitted, assessment) if is_final else [], doubts)


def _assess(fitted: Fitted, model: CEV, price: np.ndarray) -> Assessment:
    objective, quotes, yields = fitted.objective, fitted.objective.quotes, fitted.yields
    european = replace(objective.pricer, method=None).slopes(quotes.as_european().option(), model).price
    errors = {} if yields is None else dict(zip(yields.maturities, yields.errors, strict=True))
    return Assessment(fitted.chain, objective.market, price, price - european, objective.weights, errors, {})


def _fits(fitted: Fitted, assessment: Assessment) -> tuple[Fit, ...]:
    maturity, fits = fitted.objective.quotes.maturity, []
    shifts = _yield_shifts(fitted, assessment.columns["model_volatility"])
    for rows, outcome in zip(fitted.objective.groups, fitted.outcomes, strict=True):
        matrix = covariance(outcome.at, shifts[rows])
        (sigma, alpha), (sigma_error, alpha_error) = outcome.at.parameters, np.sqrt(np.diag(matrix))
        is_one_expiry, expiry = np.ptp(maturity[rows]) == 0, fitted.chain.quotes["expiry"].iloc[rows[0]]
        fits.append(
            Fit(
                expiry=expiry.date() if is_one_expiry and pd.notna(expiry) else None,
                maturity=float(maturity[rows[0]]) if is_one_expiry else np.nan,
                sigma=float(sigma),
                alpha=float(alpha),
                sigma_error=float(sigma_error),
                alpha_error=float(alpha_error),
                correlation=float(matrix[0, 1] / (sigma_error * alpha_error)),
                converged=bool(outcome.converged),
                steps=outcome.steps,
                **assessment.errors(rows),
            )
        )
    return tuple(fits)


def _yield_shifts(fitted: Fitted, volatility: np.ndarray) -> np.ndarray:
    """How each residual moves with one standard error of each implied yield."""
    objective, yields = fitted.objective, fitted.yields
    if yields is None:
        return np.zeros((len(volatility), 0))
    slope = objective.weights * np.nan_to_num(
        Black(objective.quotes, objective.market).yield_slope(volatility)
    )
    maturity, bumps = objective.quotes.maturity, np.diag(yields.errors)
    return np.column_stack([slope * by_maturity(yields.maturities, bump, maturity) for bump in bumps])


def _parameter_doubts(fits: tuple[Fit, ...], bounds: Bounds, where: Callable[[list[bool]], str]) -> list[str]:
    doubts = []
    for name, low, high in zip(("sigma", "alpha"), *bounds, strict=True):
        for bound in (low, high) if low < high else ():
            if any(is_held := [getattr(fit, name) == bound for fit in fits]):
                doubts.append(
                    f"{name} sits on its bound, {bound:g}{where(is_held)}; "
                    "the quotes ask for a value beyond it."
                )
    is_vague = [
        bounds.low[1] < fit.alpha < bounds.high[1]
        and not fit.alpha_error <= max(_VAGUE_ALPHA, abs(fit.alpha) / 2)
        for fit in fits
    ]
    if any(is_vague):
        doubts.append(
            f"alpha is not identified{where(is_vague)}: the quotes are too few, too close in "
            "strike or too far from the model to settle it. Add strikes, or fix alpha."
        )
    return doubts


def _market_warnings(fitted: Fitted, assessment: Assessment) -> list[str]:
    warnings = []
    if (miss := assessment.errors()["weighted_volatility_rmse"]) > _POOR_FIT:
        warnings.append(
            f"The fit is poor: it misses by {miss:.1f} volatility points. Check the spot and the date, "
            "or try --surface, --per-expiry, --robust or a narrower range of strikes."
        )
    if (yields := fitted.yields) is not None:
        warnings += yield_warnings(assessment, tuple(yields.maturities[~yields.is_settled]))
    return warnings
