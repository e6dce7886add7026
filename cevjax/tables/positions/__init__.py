"""Positions as brokers export them, and tables of market moves."""
