"""Fitting a local-volatility surface: CEV times a smooth correction."""
