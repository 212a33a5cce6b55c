"""Fit the `auto` preset's rule, and write it to ctdenoise/filters/auto_rule.json.

    python examples/fit_auto_rule.py SCAN... [--rule "hdcs 3-D"]... [--steps 3000]

Each SCAN is a full-dose CT or an MR volume. It is averaged and resampled to other slice thicknesses and pixel
sizes, and gets noise of many levels and textures. Adam then lowers the log of the error on random crops. For
HDCS, a penalty keeps a small calcification and a thin vessel above 84% of their contrast. This is a maintainer's
tool: it uses the package's internals.
"""

import argparse
import json
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

import ctdenoise
from ctdenoise.engine.plan import Plan
from ctdenoise.engine.request import Request
from ctdenoise.image.source import ArraySource
from ctdenoise.methods import auto
from ctdenoise.methods.method import Scan
from ctdenoise.methods.registry import METHODS
from ctdenoise.noise.field import Field
from ctdenoise.noise.model import measure_noise
from ctdenoise.simulate.ct import Texture
from ctdenoise.simulate.lowdose import Simulation, Target
from ctdenoise.system.resources import Workers

WORKERS = Workers(1)
KEPT_CONTRAST = 0.84
START = {"time": 1.0, "sigma": 0.62, "rho": 1.05, "lambda_e": 0.6, "lambda_h": 1.1, "lambda_s": 4.5, "lambda_c": 12.0}
START |= {"alpha_th": 3.0, "blend": 3.0, "blend_z": 0.25, "noise_adaptation": 4.0}  # the last three are odds
# Wider scales gain under 0.5% of error and cost much time.
MOST = {"sigma": 0.95, "rho": 1.35, "time": 3.0}


class Case(NamedTuple):
    truth: np.ndarray
    noisy: np.ndarray
    scan: Scan


def source_of(data, spacing):
    return ArraySource(ctdenoise.Volume.from_array(data, spacing))


def make_case(volume, random):
    data, (step, pixel, _) = volume.data, volume.spacing
    is_ct = source_of(data, volume.spacing).is_ct
    group = random.choice([k for k in (1, 1, 1, 2, 3, 4) if len(data) // k >= 8 and step * k <= 6])
    data = data[: len(data) // group * group].reshape(-1, group, *data.shape[1:]).mean(1)
    first = random.integers(max(1, len(data) - 15))
    zoom = random.choice([1, 1, 1, 0.75, 1.4])
    data = np.array([ndimage.zoom(plane, zoom) for plane in data[first : first + 16]])
    spacing = (step * group, pixel / zoom, pixel / zoom)
    clean = source_of(data, spacing)
    sd = measure_noise(clean, WORKERS).level * math.exp(random.uniform(math.log(1.2), math.log(4.5)))
    simulation = Simulation(clean, Target(noise=sd), None, [int(random.integers(2**31))], WORKERS)
    if is_ct and random.random() < 0.88:
        overlap = random.uniform(0.3, 0.7) if spacing[0] < 0.8 else random.choice([0, 0, 0.2, 0.45])
        noise = simulation.ct(
            Texture(random.choice([-3, 0, 2, 4, 7, 11, 18]) * max(1, zoom**2), overlap, random.uniform(0.5, 1))
        )
    else:
        noise = simulation.noise("gaussian")
    noisy = source_of(data + noise, spacing)
    return Case(data, data + noise, Scan(noisy, None, False, measure_noise(noisy, WORKERS), None, 1))


def cropped(case, planar, random):
    size = (2, 128, 128) if planar else (min(12, len(case.truth)), 80, 80)
    floor = np.percentile(case.truth[:, ::8, ::8], 5) + 0.1 * case.scan.noise.contrast
    for _ in range(30):
        # Mostly near the middle, where the organs are.
        corner = [round(random.beta(3, 3) * (n - m)) for n, m in zip(case.truth.shape, size, strict=True)]
        box = tuple(slice(at, at + m) for at, m in zip(corner, size, strict=True))
        if np.mean(case.truth[box] > floor) > 0.4:
            break
    field = case.scan.noise.field
    part = Field(field.grid, tuple(places[cut] for places, cut in zip(field.positions, box, strict=True)))
    source = source_of(case.noisy[box].copy(), case.scan.spacing)
    scan = replace(case.scan, source=source, planar=planar, measured=replace(case.scan.noise, field=part))
    scan.__dict__["difference_mad"], scan.__dict__["gradient_mad"] = (
        np.full(size[0], np.median(mad)) for mad in whole_mads(case, planar)
    )
    return Case(case.truth[box], case.noisy[box], scan)


def whole_mads(case, planar, known={}):  # noqa: B006
    if (id(case), planar) not in known:
        scan = replace(case.scan, planar=planar)
        known[id(case), planar] = scan.difference_mad, scan.gradient_mad
    return known[id(case), planar]


def small_structures(crop, random):
    """Four 2 mm calcifications of 900 HU and three 1.5 mm vessels, in the crop's noise at 50 HU or less."""
    scan, fine = crop.scan, 3
    shape = (len(crop.truth), 56, 64)
    z, y, x = np.meshgrid(
        *[(np.arange(n * fine) - (fine - 1) / 2) / fine * h for n, h in zip(shape, scan.spacing, strict=True)],
        indexing="ij",
        sparse=True,
    )
    blur = random.choice([0.0, 0.25, 0.45])
    middle, shapes = shape[0] // 2 * scan.spacing[0], []
    for k in range(4):
        at = np.array([8 + random.random(), 8 + 16 * k + random.random()]) * scan.pixel
        shapes.append(900.0 * ((z - middle) ** 2 + (y - at[0]) ** 2 + (x - at[1]) ** 2 <= 1))
    lean, slant = random.uniform(-0.3, 0.3, 2)
    shapes.append(850.0 * ((z - middle) ** 2 + (y - 20 * scan.pixel - 0.1 * lean * (x - x.mean())) ** 2 <= 0.75**2))
    shapes.append(850.0 * ((y - 32 * scan.pixel) ** 2 + (x - 12 * scan.pixel - slant * (z - middle)) ** 2 <= 0.75**2))
    tilt, dy, dx = random.uniform(0.5, 1.2), y - 44 * scan.pixel, x - 32 * scan.pixel
    along = (z - middle + tilt * dy + tilt * dx) ** 2 / (1 + 2 * tilt**2)
    shapes.append(850.0 * (((z - middle) ** 2 + dy**2 + dx**2 - along <= 0.75**2) & (abs(dy) < 8 * scan.pixel)))
    coarse = [solid.reshape(shape[0], fine, shape[1], fine, shape[2], fine).mean((1, 3, 5)) for solid in shapes]
    coarse = [ndimage.gaussian_filter(solid, (0, blur / scan.pixel, blur / scan.pixel)) for solid in coarse]
    added = (crop.noisy - crop.truth)[:, :56, :64]
    level = min(scan.level, 50.0)
    image = (sum(coarse) + added * level / added.std()).astype(np.float32)
    measured = replace(scan.noise, field=Field.uniform(shape), level=level)
    return coarse, replace(scan, source=source_of(image, scan.spacing), measured=measured), image - sum(coarse)


def run(method, scan, scores, steps=None):
    values = {**method.paper, **method.auto, **auto.values_from(method, scan, scores)}
    values = {name: value(scan) if callable(value) else value for name, value in values.items()}
    values |= method.follow(values, {})
    if steps and "time" in scores:  # a change in the count would swamp a finite difference
        values |= {"iterations": steps, "time_step": values["time_step"] * values["iterations"] / steps}
    out = np.empty(scan.shape, np.float32)
    for _ in Plan(Request(method, {}), scan, values).run(scan.source, None, WORKERS, scan.shape[0], out):
        pass
    return out, values.get("iterations")


def harm(method, structures, scores, steps):
    solids, scan, background = structures
    result = run(method, scan, scores, steps)[0]
    # The noise that the filter leaves at a peak is not the structure's; most of it is the noise that was there.
    peaks = [solid >= 0.9 * solid.max() for solid in solids]
    kept = [result[at].mean() / (solid + 0.7 * background)[at].mean() for solid, at in zip(solids, peaks, strict=True)]
    return sum(max(0, KEPT_CONTRAST - share) for share in (np.mean(kept[:4]), *kept[4:]))


def fit(method, planar, cases, steps, random):
    names = list(method.fitted)
    weights = np.zeros((len(names), 6))
    weights[:, 0] = [math.log(START.get(name, 1)) for name in names]
    if method.name in ("im2df", "3df"):
        weights[0, 0] = -1.5
    momentum, power, average = (np.zeros_like(weights) for _ in range(3))
    errors = [[] for _ in cases]
    for step in range(1, steps + 1):
        which = random.integers(len(cases))
        crop = cropped(cases[which], planar, random)
        features = auto.features(crop.scan)
        is_guarded = method.name == "hdcs" and crop.scan.noise.contrast == 1000 and crop.scan.spacing[0] <= 3.01
        structures = small_structures(crop, random) if is_guarded else None

        def loss(scores, count=None, is_base=False, crop=crop, structures=structures, seen=errors[which]):
            named = dict(zip(names, scores, strict=True))
            out, steps = run(method, crop.scan, named, count)
            error = np.mean((out - crop.truth)[slice(None) if planar else slice(1, -1), 4:-4, 4:-4] ** 2, dtype=float)
            if is_base:
                seen.append(error)
            total = 0.5 * error / np.mean(seen[-8:])  # the slope of the log of the whole case's RMS error
            total += 0.1 * sum(special.softplus(10 * (named[n] - math.log(MOST[n]))) / 10 for n in MOST if n in named)
            return total + (0.4 * harm(method, structures, named, steps) if structures else 0), steps

        current = weights @ features
        here, count = loss(current, is_base=True)
        slope = np.array([loss(current + 0.04 * unit, count)[0] - here for unit in np.eye(len(names))]) / 0.04
        gradient = np.outer(np.clip(slope, -0.3, 0.3), features) + 0.0007 * weights * [0, 1, 1, 1, 1, 1]
        momentum += 0.1 * (gradient - momentum)
        power += 0.01 * (gradient**2 - power)
        rate = 0.025 * min(1, step / 20) * (1.1 - step / steps) * np.array([1, 0.4, 0.4, 0.4, 0.4, 0.4])
        weights -= rate * momentum / (np.sqrt(power / (1 - 0.99**step)) + 1e-4)
        average += (weights - average) / max(1, step - 0.6 * steps)
    return {name: np.round(row, 3).tolist() for name, row in zip(names, average, strict=True)}


def main():
    rules = {auto.rule_name(m, dims == 2): (m, dims == 2) for m in METHODS.values() for dims in {2, *m.dims}}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scans", nargs="+")
    parser.add_argument("--rule", action="append", choices=rules)
    parser.add_argument("--steps", type=int, default=3000, help="for HDCS; the others get a tenth")
    parser.add_argument("--cases", type=int, default=14, help="for each scan")
    arguments = parser.parse_args()
    random = np.random.default_rng(2026)
    cases = [
        make_case(volume, random) for volume in map(ctdenoise.read, arguments.scans) for _ in range(arguments.cases)
    ]
    for name in arguments.rule or rules:
        method, planar = rules[name]
        steps = arguments.steps if method.name == "hdcs" else arguments.steps // 10
        fitted = fit(method, planar, cases, steps, np.random.default_rng(1))
        print(name, fitted, flush=True)
        known = json.loads(auto.RULE_FILE.read_text()) | {name: fitted}
        lines = [f' "{key}": {json.dumps(rule)}' for key, rule in sorted(known.items())]
        auto.RULE_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
