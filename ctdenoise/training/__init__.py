"""Fitting the automatic rule and the network, on ordinary scans with simulated noise."""
