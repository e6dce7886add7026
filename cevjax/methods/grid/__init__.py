"""Finite differences for any model: coefficients of time and level, events and regimes."""

from cevjax.methods.grid.method import FixedGrid as FixedGrid
