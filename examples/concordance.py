"""For maintainers: how well do measures agree between a low dose and a full dose of the same patient?

    python -m venv features && features/bin/pip install 'numpy<2' setuptools wheel
    features/bin/pip install --no-build-isolation pyradiomics==3.0.1
    python examples/concordance.py DATA --python features/bin/python

DATA is the folder of real scans that the tests use. The tables are printed as Markdown.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import ctdenoise
from ctdenoise.metrics.harm.ruler import Ruler, contrast_kept_at, with_copies
from ctdenoise.metrics.harm.structures import LESION, draw_structure

PAIRS = ("abdomen", "chest", "liver", "thick")
HELD_OUT = ("lungfcp_0001", "lidc_0001", "cmbcrc_01068", "acrinflt_001")
METHODS = ("hdcs", "learned")
CROP, REGION, MOST_REGIONS = (8, 320, 320), (3, 16, 16), 100
SOFT_TISSUE, LUNG = (-150, 250), (-990, -700)  # HU
CHESTS = ("chest", "lung", "lidc", "cmbcrc")  # how the names of the patients with lung in view begin

Images = tuple[np.ndarray, np.ndarray]  # low dose, full dose
Filter = Callable[[np.ndarray], np.ndarray]


class Patient(NamedTuple):
    name: str
    images: Images
    spacing: tuple[float, ...]


def middle(image: np.ndarray) -> np.ndarray:
    starts = [max(0, (size - wanted) // 2) for size, wanted in zip(image.shape, CROP, strict=True)]
    return image[tuple(slice(at, at + wanted) for at, wanted in zip(starts, CROP, strict=True))].astype(np.float32)


def patient(data: Path, name: str) -> Patient:
    if name in PAIRS:
        low, full = (ctdenoise.read(data / f"lowdose/{name}_{dose}.nii.gz") for dose in ("low", "full"))
    else:
        full = ctdenoise.read(data / f"patients/{name}.nii.gz")
        low = ctdenoise.simulate_lowdose(full, dose_fraction=0.25, seed=1, threads=1)
    return Patient(name, (middle(low.data), middle(full.data)), full.spacing)


def tiles(image: np.ndarray) -> np.ndarray:
    """(region, z, y, x), without the first slice, which has a neighbour on one side only."""
    windows = np.lib.stride_tricks.sliding_window_view(image[1:], REGION)
    return windows[:: REGION[0], :: REGION[1], :: REGION[2]].reshape(-1, *REGION)


class Places:
    """Where to measure. They are chosen once, on the smoothed full dose, and serve every image of the patient."""

    def __init__(self, full: np.ndarray) -> None:
        smooth = ndimage.gaussian_filter(full, (0, 2, 2))
        values = tiles(smooth)
        soft = np.flatnonzero(((values > SOFT_TISSUE[0]) & (values < SOFT_TISSUE[1])).all(axis=(1, 2, 3)))
        self.regions = np.random.default_rng(0).permutation(soft)[:MOST_REGIONS]
        self.plain = soft[np.argsort(values[soft].std(axis=(1, 2, 3)))[: max(1, len(soft) // 4)]]
        # The air around the patient is darker than lung.
        air, _ = ndimage.label(smooth < LUNG[1])
        outside = [k for k in range(1, air.max() + 1) if np.median(smooth[air == k]) < -960]
        self.lung = ndimage.binary_erosion((air > 0) & ~np.isin(air, outside), np.ones((1, 5, 5))) & (smooth > LUNG[0])

    def noise(self, image: np.ndarray) -> float:
        """The median SD within a slice of the plainest regions. It owes nothing to ctdenoise's own measure."""
        return float(np.median(tiles(image)[self.plain].std(axis=(2, 3))))

    def emphysema(self, image: np.ndarray) -> float:
        return float(np.mean(image[self.lung] < -950)) if self.lung.any() else 0.0


def treatments(scans: Patient) -> Iterator[tuple[str, Filter, Filter]]:
    """Each has a filter for the low dose, and one for the full dose."""
    low, blur = scans.images[0], partial(ndimage.gaussian_filter, sigma=(0, 1, 1))
    yield "Unfiltered", np.copy, np.copy
    yield "Gaussian of one pixel", blur, blur
    for method in METHODS:
        denoise = partial(ctdenoise.denoise, spacing=scans.spacing, method=method, threads=1)
        # A target that nothing reaches gives the lowest safe level, which is what `batch` takes for a pair.
        lowest = ctdenoise.choose_parameters(low, scans.spacing, method, threads=1, target_noise=1e-3)["target_noise"]
        at_lowest = partial(denoise, strength=lowest["strength"], keep_noise=lowest["keep_noise"])
        yield f"`{method}`", denoise, denoise
        yield f"`{method}`, one target", at_lowest, partial(denoise, target_noise=lowest["expected_sd"])


def measured(scans: Patient) -> tuple[dict[str, Images], dict[str, list[float]]]:
    """Each treatment's results, and the share of its contrast that each 6 mm lesion in the low dose keeps."""
    low, full = scans.images
    lesion, sites = draw_structure(LESION, scans.spacing, 1.0), Ruler(full, scans.spacing, enough=1).layouts(LESION)[0]
    marked, results, kept = with_copies(low, lesion, sites), {}, {}
    for treatment, for_low, for_full in treatments(scans):
        results[treatment] = for_low(low), for_full(full)
        kept[treatment] = contrast_kept_at(for_low(marked) - results[treatment][0], lesion, sites) if len(sites) else []
    return results, kept


def features(python: str, regions: np.ndarray) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "regions.npy"), Path(folder, "features.npz")
        np.save(given, regions)
        subprocess.run([python, Path(__file__).with_name("region_features.py"), given, found], check=True)
        with np.load(found) as columns:
            return dict(columns)


def concordance(a: np.ndarray, b: np.ndarray) -> float:
    """Lin's coefficient, which is 1 only if the two are equal."""
    spread = a.var() + b.var() + (a.mean() - b.mean()) ** 2
    return float(2 * np.mean((a - a.mean()) * (b - b.mean())) / spread) if spread else 1.0


def agreement(python: str, results: dict[str, Images], places: Places) -> dict[str, dict[str, float]]:
    """For each treatment, the concordance of each feature. Values are rounded, as they are in a file."""
    regions = np.rint([[tiles(image)[places.regions] for image in images] for images in results.values()])
    columns = features(python, regions.reshape(-1, *REGION))
    return {
        treatment: {name: concordance(*values.reshape(regions.shape[:3])[k]) for name, values in columns.items()}
        for k, treatment in enumerate(results)
    }


def print_table(columns: list[str], rows: list[list[str]]) -> None:
    for row in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def span(values: list[float]) -> str:
    return f"{np.median(values):.2f} ({min(values):.2f} to {max(values):.2f})" if values else "–"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--python", required=True, help="A Python that has pyradiomics.")
    parser.add_argument("--patients", nargs="+", default=[*PAIRS, *HELD_OUT])
    given = parser.parse_args()
    warnings.simplefilter("ignore", ctdenoise.CtdenoiseWarning)
    noise, emphysema, agreed, rows = defaultdict(list), defaultdict(list), defaultdict(list), []
    lesions = defaultdict(list)
    for name in given.patients:
        scans = patient(given.data, name)
        places, (results, kept) = Places(scans.images[1]), measured(scans)
        has_lung = name.startswith(CHESTS)
        for treatment, by_feature in agreement(given.python, results, places).items():
            sds, indices = ([each(image) for image in results[treatment]] for each in (places.noise, places.emphysema))
            noise[treatment].append(sds[0] / sds[1])
            emphysema[treatment] += [indices[0] / indices[1] if indices[1] else np.inf] if has_lung else []
            lesions[treatment] += [np.mean(kept[treatment])] if kept[treatment] else []
            agreed[treatment].append(by_feature)
            figures = [f"{sds[0]:.1f} / {sds[1]:.1f}", f"{np.mean(list(by_feature.values())):.2f}"]
            lung = f"{indices[0]:.2%} / {indices[1]:.2%}" if has_lung else "–"
            rows.append([name, str(len(places.regions)), treatment, *figures, lung])
    print_table(["Patient", "Regions", "Both scans", "Noise SD", "Concordance", "Emphysema index"], rows)
    rows = []
    for treatment, patients in agreed.items():
        means = {name: np.mean([each[name] for each in patients]) for name in patients[0]}
        overall = f"{np.mean(list(means.values())):.2f}"
        rows.append([treatment, span(noise[treatment]), overall, span(emphysema[treatment])])
        rows[-1] += [span(lesions[treatment])]
    print_table(["Both scans", "Noise ratio", "Concordance", "Emphysema ratio", "Lesion kept"], rows)


if __name__ == "__main__":
    main()
