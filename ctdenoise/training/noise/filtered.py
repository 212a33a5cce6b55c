"""What a filter leaves of the noise. Its truth comes from filtering two draws of the noise on one clean volume."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctdenoise.engine.plan import Plan, measured_scan
from ctdenoise.engine.request import Request
from ctdenoise.image.volume import Array
from ctdenoise.methods.method import time_step_limit
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import source_of
from ctdenoise.training.noise.structures import Structure, log_uniform

_METHODS = {"hdcs": 0.5, "learned": 0.22, "eed": 0.08, "rpm": 0.05, "perona-malik": 0.08, "gaussian": 0.07}


def _settings(method: str, sd: float, limit: float, random: np.random.Generator) -> dict[str, Any]:
    """Drawn around the usual ones, for pixels of 1 mm. The fitted rule is not asked, since it rests on the network."""
    if method == "learned":
        return {"noise_sd": sd * log_uniform(random, 0.8, 1.4), "duration": log_uniform(random, 0.6, 2)}
    if method == "gaussian":
        return {"sigma": random.uniform(0.45, 1.2)}
    time = log_uniform(random, 0.3, 4)
    steps = int(time / (0.9 * limit)) + 2
    settings: dict[str, Any] = {"iterations": steps, "time_step": time / steps}
    if method == "perona-malik":
        return settings | {"kappa": sd * log_uniform(random, 0.6, 2.5), "regularize": "none"}
    settings |= {"sigma": random.uniform(0.45, 0.7), "lambda_e": sd * log_uniform(random, 0.8, 2.2)}
    settings |= {"blend": random.uniform(0.1, 0.9), "blend_z": random.random(), "tensor_every": min(steps, 6)}
    if method == "hdcs":
        settings |= {"rho": random.uniform(0.7, 1.1), "lambda_t": sd * log_uniform(random, 0.8, 1.7)}
        settings |= {"lambda_h": sd * log_uniform(random, 1.5, 8), "lambda_c": 11.0, "mu_floor": 1e-7 * sd**2}
    return settings


def filtered(clean: Structure, draws: Array, sd: float, random: np.random.Generator) -> Structure:
    """`draws` are two volumes of noise with an SD of about 1."""
    method, is_planar = str(random.choice(list(_METHODS), p=list(_METHODS.values()))), random.random() < 0.12
    noise = draws[0]
    along_z, down, across = (np.mean(noise * np.roll(noise, 1, axis)) / noise.var() for axis in range(3))
    spacing = (log_uniform(random, 0.5, 1.5 if along_z > 0.45 else 6), 1.0, 1.0)
    share = random.choice([0, random.uniform(0.05, 0.3), random.uniform(0.05, 0.3), random.uniform(0.3, 0.7)])
    settings = _settings(method, sd, time_step_limit(spacing, is_planar), random)
    request = Request.of(method, preset="paper", dims=2 if is_planar else 3, keep_noise=share, **settings)
    whiteness = np.diff(np.diff(noise, 2, 1), 2, 2).std() / (6 * noise.std())
    with Workers(1) as workers:
        # Planned on a blank, so that the network that is to be replaced has no say in its successor.
        scan = measured_scan(request, source_of(0 * clean.data, spacing, clean.is_ct), None, workers)
        model = replace(scan.measured, correlation=(along_z, down, across), whiteness=whiteness, axis=0)
        plan = Plan.of(request, replace(scan, measured=model), workers)
        first, second = (plan.apply(clean.data + np.float32(sd) * each, workers) for each in draws)
    return Structure(clean.data, 0.0, clean.is_ct, results=np.array([first, first - (first - second) * 0.5**0.5]))
