"""From cells to the quotes of an option chain."""
