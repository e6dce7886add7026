"""American options under the CEV model: batched, differentiable pricing and calibration in JAX."""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
_IMPORTED_AT = time.time()  # source that is newer may not be what is running

if TYPE_CHECKING:
    from cevjax.calibration.loss import calibration_loss as calibration_loss
    from cevjax.calibration.many import calibrate_many as calibrate_many
    from cevjax.calibration.result import Calibration as Calibration
    from cevjax.calibration.result import load_calibration as load_calibration
    from cevjax.calibration.verb import calibrate as calibrate
    from cevjax.core.status import MethodUsed as MethodUsed
    from cevjax.core.status import Status as Status
    from cevjax.frames.verbs import implied_table as implied_table
    from cevjax.frames.verbs import price_table as price_table
    from cevjax.methods.auto import Auto as Auto
    from cevjax.methods.cev.boundary_integral import BoundaryIntegral as BoundaryIntegral
    from cevjax.methods.cev.closed_form import ClosedForm as ClosedForm
    from cevjax.methods.cev.moving_grid import MovingGrid as MovingGrid
    from cevjax.methods.cev.paper import DCSL as DCSL
    from cevjax.methods.cev.paper import DCU as DCU
    from cevjax.methods.grid import FixedGrid as FixedGrid
    from cevjax.models.cev import CEV as CEV
    from cevjax.models.curve import Curve as Curve
    from cevjax.models.dividends import Dividends as Dividends
    from cevjax.models.local_volatility import LocalVolatility as LocalVolatility
    from cevjax.models.model import Model as Model
    from cevjax.models.regime_switching import RegimeSwitchingCEV as RegimeSwitchingCEV
    from cevjax.option import Option as Option
    from cevjax.pricing.implied import implied_sigma as implied_sigma
    from cevjax.pricing.results import Greeks as Greeks
    from cevjax.pricing.results import ImpliedSigma as ImpliedSigma
    from cevjax.pricing.results import Solution as Solution
    from cevjax.pricing.smile import implied_volatility as implied_volatility
    from cevjax.pricing.sticky import greeks as greeks
    from cevjax.pricing.verbs import exercise_boundary as exercise_boundary
    from cevjax.pricing.verbs import price as price
    from cevjax.pricing.verbs import solve as solve
    from cevjax.risk.portfolio import Portfolio as Portfolio
    from cevjax.runtime.cache import enable_cache as enable_cache
    from cevjax.tables.chains.chain import Chain as Chain
    from cevjax.tables.chains.reader import read_chain as read_chain

# Names load on first use, so that `cevjax --help` does not import JAX.
_HOMES = {
    "Auto": "methods.auto",
    "BoundaryIntegral": "methods.cev.boundary_integral",
    "ClosedForm": "methods.cev.closed_form",
    "FixedGrid": "methods.grid",
    "MovingGrid": "methods.cev.moving_grid",
    "DCU": "methods.cev.paper",
    "DCSL": "methods.cev.paper",
    "MethodUsed": "core.status",
    "Solution": "pricing.results",
    "Greeks": "pricing.results",
    "price": "pricing.verbs",
    "solve": "pricing.verbs",
    "greeks": "pricing.sticky",
    "implied_volatility": "pricing.smile",
    "exercise_boundary": "pricing.verbs",
    "implied_sigma": "pricing.implied",
    "ImpliedSigma": "pricing.results",
    "enable_cache": "runtime.cache",
    "Model": "models.model",
    "CEV": "models.cev",
    "LocalVolatility": "models.local_volatility",
    "RegimeSwitchingCEV": "models.regime_switching",
    "Curve": "models.curve",
    "Dividends": "models.dividends",
    "Option": "option",
    "Status": "core.status",
    "Chain": "tables.chains.chain",
    "read_chain": "tables.chains.reader",
    "price_table": "frames.verbs",
    "implied_table": "frames.verbs",
    "calibrate": "calibration.verb",
    "calibrate_many": "calibration.many",
    "calibration_loss": "calibration.loss",
    "Calibration": "calibration.result",
    "load_calibration": "calibration.result",
    "Portfolio": "risk.portfolio",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cevjax' has no attribute {name!r}")
    return getattr(import_module(f"cevjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
