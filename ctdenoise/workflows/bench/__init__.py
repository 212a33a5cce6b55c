"""The benchmark suites. Each returns tables, plots and pictures."""
