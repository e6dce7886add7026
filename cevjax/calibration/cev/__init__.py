"""Fitting CEV's sigma and alpha."""
