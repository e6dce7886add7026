"""Fitting a model to option quotes. `verb.calibrate` is the way in.

`cev/` and `surface/` each fit one model, from the shared quotes, market, optimiser and assessment.
`record`, `summary`, `storage`, `result`, `verb` and `many` stand above them.
"""
