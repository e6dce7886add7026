"""Positions joined to their markets: Greeks, scenarios, and the explanation of a change in value."""
