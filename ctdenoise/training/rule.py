"""Fit the automatic rule of a method by Adam, with slopes from finite differences on random crops."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ctdenoise.engine import auto
from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Method
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import Patient
from ctdenoise.training.objective import Trial
from ctdenoise.training.rule_cases import RuleCase

Rule = dict[str, list[float]]
# Where each fit starts, in its unit; a share is given as odds.
_START = {"sigma": 0.5, "rho": 0.8, "lambda_e": 0.9, "lambda_h": 4.0, "lambda_t": 0.9, "lambda_c": 12.0, "t_ec": 2.5}
_START |= {"time": 0.7, "alpha_th": 2.6, "blend": 1.8, "blend_z": 0.5, "noise_adaptation": 2.0, "keep_noise": 0.2}
_START |= {"lambda_b": 5.0, "max_removed": 1.6}
_NUDGE, _RATE, _SHRINKAGE = 0.05, 0.03, 0.001


def _slopes(trial: Trial, scores: dict[str, float], earlier: list[tuple[float, float]]) -> Array:
    """`earlier` has the error and the spread of other crops of the case, so that this stands for the whole case."""
    filtered, steps = trial.filtered(scores, None)
    earlier.append((trial.error(filtered) + 1e-30, trial.spread(filtered)))
    error, spread = np.mean(earlier[-8:], axis=0)

    def loss(name: str | None) -> float:
        nudged = scores | ({name: scores[name] + _NUDGE} if name else {})
        found = trial.filtered(nudged, steps)[0] if name else filtered
        specks = trial.specks(found, trial.spread(found) * spread / earlier[-1][1])
        return float(0.5 * trial.error(found) / error + specks + trial.harm(found, nudged))

    here = loss(None)
    return np.array([0.0 if trial.scan.planar and name == "blend_z" else loss(name) - here for name in scores]) / _NUDGE


def fit_rule(method: Method, planar: bool, cases: list[RuleCase], steps: int, seed: int = 0) -> Rule:
    random, names = np.random.default_rng(seed), list(method.rule.fitted)
    scans = [case.scan.as_planar(planar or case.scan.planar) for case, _ in cases]
    weights = np.zeros((len(names), len(auto.rule_features(scans[0]))))
    weights[:, 0] = [math.log(_START.get(name, 1)) for name in names]
    is_slope = np.arange(weights.shape[1]) > 0
    momentum, power, average = (np.zeros_like(weights) for _ in range(3))
    earlier: list[list[tuple[float, float]]] = [[] for _ in cases]
    with Workers(1) as workers:
        for step in range(1, steps + 1):
            k = random.integers(len(cases))
            features = auto.rule_features(scans[k])
            trial = Trial(method, cases[k], scans[k], random, workers)
            slopes = _slopes(trial, dict(zip(names, weights @ features, strict=True)), earlier[k])
            gradient = np.outer(np.clip(slopes, -0.3, 0.3), features) + _SHRINKAGE * weights * is_slope
            momentum += 0.1 * (gradient - momentum)
            power += 0.01 * (gradient**2 - power)
            rate = (
                max(_RATE, 12 / max(steps, 150))
                * min(1, step / 20)
                * (1.1 - step / steps)
                * np.where(is_slope, 0.35, 1)
            )
            weights -= rate * momentum / (np.sqrt(power / (1 - 0.99**step)) + 1e-4)
            average += (weights - average) / max(1, step - 0.6 * steps)
    return {name: np.round(row, 3).tolist() for name, row in zip(names, average, strict=True)}


def save_rules(path: Path, rules: Mapping[str, Rule], patients: list[Patient]) -> None:
    """Rules that the file already has stay, if they came from the same scans."""
    fitted_on = {patient.name: patient.digest for patient in patients}
    earlier = json.loads(path.read_text()) if path.exists() else {}
    kept = earlier["rules"] if earlier.get("fitted_on") == fitted_on else {}
    lines = [f'  "{name}": {json.dumps(rule)}' for name, rule in sorted({**kept, **rules}.items())]
    path.write_text(f'{{\n "fitted_on": {json.dumps(fitted_on)},\n "rules": {{\n' + ",\n".join(lines) + "\n }\n}\n")
