"""Prices and implied volatilities for whole tables, in Python and for the commands."""
