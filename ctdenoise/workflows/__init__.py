"""Whole jobs, from paths to a report."""
