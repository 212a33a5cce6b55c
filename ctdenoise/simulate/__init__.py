"""Noise models and phantoms."""
