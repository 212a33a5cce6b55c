"""The choices that the commands offer, importable without NumPy."""

MODELS = ("ct", "gaussian", "poisson", "rician", "salt-pepper")
PHANTOMS = ("shepp-logan", "tubes", "low-contrast", "inserts", "body")
