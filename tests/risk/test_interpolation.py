import numpy as np
import pytest

from cevjax.risk.interpolation import Points, interpolate

TOLERANCE = 1e-5
FUNCTIONS = {
    "smooth": lambda x, y: np.sin(3 * x) * np.exp(y),
    "pasted": lambda x, y: np.maximum(x - 0.3 * y, 0) ** 2,
    "kinked": lambda x, y: 0.1 * abs(x + 0.2 * y**2 - 0.1),
    "a step": lambda x, y: 0.01 * (x > 0.3 * y),
    "partly NaN": lambda x, y: np.where(x > 0.9, np.nan, x * y),
}


def interpolated(function, count=50_000, widest=1.0):
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, count))
    values, asked, ones = np.full(count, np.nan), [], np.ones(count)

    def tabulate(_, x, y):
        asked.append(np.broadcast(x, y).size)
        return function(x, y)

    points = Points(np.zeros(count, int), x, y, TOLERANCE * ones, widest * ones, np.arange(count))
    interpolate(tabulate, points, np.array([50]), 50, values)
    return values, function(x, y), sum(asked)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_passes_the_check_is_within_the_tolerance(name):
    values, exact, _ = interpolated(FUNCTIONS[name])
    has_value = ~np.isnan(values)
    assert has_value.mean() > 0.5 and (abs(values - exact)[has_value] <= TOLERANCE).all()


def test_a_cubic_needs_one_table():
    values, exact, asked = interpolated(lambda x, y: (x * y) ** 3)
    assert asked < 300 and np.allclose(values, exact, rtol=0, atol=1e-12)


def test_a_narrow_feature_is_not_stepped_over():
    values, exact, _ = interpolated(lambda x, y: np.exp(-((x / 0.004) ** 2)) + 0 * y, widest=0.004)
    assert not (abs(values - exact) > TOLERANCE).any()
