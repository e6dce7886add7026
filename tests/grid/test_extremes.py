"""Contracts at the ends of the supported range, where coarse grids agree with one another and are wrong.

The prices are extrapolated from an independent complementarity grid of 8,000 to 32,000 nodes.
"""

import numpy as np
import pytest

import cevjax

pytestmark = pytest.mark.slow

NONE = [(1.0, 0.0)]  # so that every case has the lean grids, and one kernel
# Kind, strike, maturity, (sigma, alpha, rate, yield), dividends and price, for a spot of 100.
CASES = {
    "dividends exceed the spot": (
        "put", 150.6, 0.1207, (1.662, -0.02543, 0.07772, 0.000225),
        [(0.008475, 89.69), (0.0229, 33.71), (0.02861, 10.11)], 150.05356,
    ),
    "a dividend leads into turmoil": (
        "put", 102.2, 0.05225, (0.05817, -17.49, -0.03866, -0.2606),
        [(0.008151, 25.49), (0.02338, 0.2153)], 27.52679,
    ),
    "a dividend leads out of turmoil": (
        "call", 231.7, 13.55, (1.639, 4.985, 0.07683, 0.02274),
        [(1.393, 1.789), (2.784, 33.94), (3.038, 7.655), (4.527, 0.2861)], 45.40466,
    ),
    "a dividend leads into calm": (
        "put", 163.4, 26.18, (0.05692, 3.39, 0.0008288, 0.0),
        [(10.72, 4.67), (15.25, 54.38), (17.63, 7.626)], 131.26497,
    ),
    "a huge variance": ("call", 113.0, 7.196, (5.5, 0.02806, 0.0004782, 0.4009), NONE, 88.57431),
    "a huge rate": ("put", 106.2, 1.689, (2.363, -0.214, 2.0, -0.01568), NONE, 33.00632),
    "two boundaries": ("call", 106.4, 93.81, (0.06947, 0.01031, -0.01065, -0.006837), NONE, 24.92921),
    "a drift that leaves a skew": ("put", 62.06, 34.26, (0.1744, -22.34, 0.3295, -0.0001166), NONE, 0.79166),
    "upwind differences": ("put", 144.2, 80.91, (4.088, 6.758, 0.001968, 0.03739), NONE, 122.1388),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_an_extreme_contract_is_priced_rightly(name):
    kind, strike, maturity, parameters, dividends, expected = CASES[name]
    model = cevjax.CEV(100, *parameters, dividends=dividends)
    price = cevjax.price(cevjax.Option(strike, maturity, kind), model, "fixed-grid")
    assert np.abs(price - expected) < 2e-5 * max(100, strike)
