"""What the network's kernels and its training must agree on, importable without Numba."""

FEATURES = 16
SOFT_LIMIT = 6.0  # noise SDs: larger differences count for little more
TISSUE_SCALE = 300.0  # HU
FARTHEST = 4  # pixels that a link may span
