"""Networks with random weights."""

import numpy as np

from ctdenoise.methods.network import Network


def random_network(design, seed, gain=1.0):
    random, shapes = np.random.default_rng(seed), design.shapes()
    weights = {name: gain * random.normal(size=shape) / np.sqrt(np.prod(shape[1:])) for name, shape in shapes.items()}
    return Network(design, {name: each.astype("f4") for name, each in weights.items()})
