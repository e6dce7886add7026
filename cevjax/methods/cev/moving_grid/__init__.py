"""The paper's front-fixing compact scheme on a grid that follows the solution."""

from cevjax.methods.cev.moving_grid.method import MovingGrid as MovingGrid
