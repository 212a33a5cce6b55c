"""Versions 1 and 2 of the noise model, kept only so that `--like` repeats the reports of 0.1.0 and 0.2.0.

Nothing else may use this package, and its results must never change.
"""
