import numpy as np

from cevjax.numerics.neville import rising_orders

NODES, X = np.array([0.0, 1, 2.5, 3, 5, 6]), np.array([0.2, 2.7, 5.9])
ABOVE = np.searchsorted(NODES, X)


def test_a_cubic_needs_four_nodes_and_the_first_order_is_the_nearest():
    nearest, _, parabola, cubic = rising_orders(NODES, NODES**3, X, ABOVE, 0, len(NODES), 4)
    assert nearest.tolist() == [0, 2.5**3, 6**3] and (abs(parabola - X**3) > 0.01).all()
    np.testing.assert_allclose(cubic, X**3, atol=1e-12, equal_nan=False)


def test_equal_values_come_back_even_if_infinite():
    values = np.array([[np.inf], [0.1]]) * np.ones(len(NODES))
    assert (rising_orders(NODES, values, X, ABOVE, 0, len(NODES), 4)[-1] == values[:, :3]).all()
