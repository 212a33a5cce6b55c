"""Compiled loops and the tiling that drives them. No files, no options."""
