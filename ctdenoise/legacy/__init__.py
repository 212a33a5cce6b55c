"""Versions 1 to 3 of the noise model, frozen so that `--like` repeats the reports of releases 0.1.0 to 0.3.0.

Later reports hold their own measurement. This package imports nothing else of ctdenoise, and must never change.
"""
