"""For maintainers: how near does a converted sharp scan come to the soft reconstruction of the same acquisition?

    python examples/kernels.py DATA --python features/bin/python --picture kernels.jpg

Each half of a sharp scan is matched to the other half of its soft twin, so the two share no slice. `concordance.py`
says how to install pyradiomics. The table is printed as Markdown.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from concordance import Places, agreement, print_table
from PIL import Image, ImageDraw
from scipy import fft, ndimage

import ctdenoise

PAIRS = {
    "Philips L to B": ("philips_L", "philips_B"),
    "Siemens B70f to B40f": ("siemens_B70f", "siemens_B40f"),
    "Phantom, YA 1 mm to UB 5 mm": ("phantom_YA_1mm", "phantom_UB_5mm"),
}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def lungs_in(scan: np.ndarray) -> np.ndarray:
    """The large dark regions that the body encloses."""
    found = []
    for plane in ndimage.gaussian_filter(scan, (0, 2, 2)):
        parts = ndimage.label(plane > -300)[0]
        body = ndimage.binary_fill_holes(parts == np.bincount(parts.ravel())[1:].argmax() + 1)
        dark = ndimage.label(body & (plane < -500))[0]
        found.append((dark > 0) & (np.bincount(dark.ravel()) > 1500)[dark])
    return np.array(found)


def paired_oracle(sharp: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """The best filter that is linear and round, fitted to the pair itself."""
    given, wanted = (fft.dctn(each, axes=(1, 2)) for each in (sharp, soft))
    rings = (60 * np.hypot(*np.indices(sharp.shape[1:])) / sharp.shape[1]).astype(int)
    shared, own = (np.bincount(rings.ravel(), (given * each).sum(0).ravel()) for each in (wanted, given))
    return np.asarray(np.maximum(fft.idctn(given * (shared / own)[rings], axes=(1, 2)), soft.min()))


def treatments(sharp: ctdenoise.Volume, soft: ctdenoise.Volume, folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each result in the places of the soft slices."""
    count = len(sharp.data) // len(soft.data)
    middles, half = np.s_[count // 2 :: count], len(soft.data) // 2
    for name, part in (("first", soft.data[:half]), ("second", soft.data[half:])):
        ctdenoise.write(part, folder / f"{name}.nii", spacing=soft.spacing, force=True)

    def crosswise(option: str, **options: float) -> np.ndarray:
        parts = zip(np.split(sharp.data, [half * count]), ("second.nii", "first.nii"), strict=True)
        results = [
            ctdenoise.denoise(part, sharp.spacing, **{option: folder / other}, **options) for part, other in parts
        ]
        return np.concatenate(results)[middles]

    thick = sharp.data.reshape(-1, count, *soft.data.shape[1:]).mean(1)
    blurred = [ndimage.gaussian_filter(thick, (0, sigma, sigma)) for sigma in np.arange(0.4, 2, 0.05)]
    yield "Unfiltered", sharp.data[middles]
    yield "`--target-noise`", crosswise("target_noise")
    yield "Gaussian, tuned on the pair", min(blurred, key=lambda each: rms(each - soft.data))
    yield "`--match --strength 0`", crosswise("match", strength=0)
    yield "`--match`", crosswise("match")
    yield "Linear filter, fitted to the pair", paired_oracle(thick, soft.data)


def save_picture(path: Path, panels: dict[str, np.ndarray]) -> None:
    crops = [np.clip((each[len(each) // 2, 190:350, 100:260] + 1100) * 255 / 900, 0, 255) for each in panels.values()]
    picture = Image.fromarray(np.hstack(crops).repeat(2, 0).repeat(2, 1).astype(np.uint8))
    for k, title in enumerate(panels):
        ImageDraw.Draw(picture).text((320 * k + 8, 6), title, 255, font_size=18, stroke_width=2, stroke_fill=0)
    picture.save(path, quality=88)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--python", required=True, help="A Python that has pyradiomics.")
    parser.add_argument("--picture", type=Path)
    given, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", ctdenoise.CtdenoiseWarning)
    for pair, names in PAIRS.items():
        sharp, soft = (ctdenoise.read(given.data / f"kernels/{name}.nii.gz") for name in names)
        with tempfile.TemporaryDirectory() as folder:
            results, places = dict(treatments(sharp, soft, Path(folder))), Places(soft.data)
        lungs = lungs_in(soft.data)
        by_feature = agreement(given.python, {name: (each, soft.data) for name, each in results.items()}, places)
        for name, result in results.items():
            lung = " / ".join(f"{np.mean(each[lungs] < -950):.1%}" for each in (result, soft.data))
            agreed = f"{np.mean(list(by_feature[name].values())):.2f}"
            rows.append([pair, name, f"{rms(result - soft.data):.1f}", agreed, "–" if "Phantom" in pair else lung])
        if given.picture and "Philips" in pair:
            save_picture(given.picture, {"Sharp": sharp.data, "Converted": results["`--match`"], "Soft": soft.data})
    print_table(["Pair", "Treatment", "RMS difference, HU", "Concordance", "Emphysema index / the soft scan's"], rows)


if __name__ == "__main__":
    main()
