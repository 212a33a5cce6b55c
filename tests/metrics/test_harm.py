"""The ruler of harm, against what can be worked out, and the suite that uses it."""

from pathlib import Path

import numpy as np
import pytest
from helpers import save_nifti
from scipy import ndimage, stats

import ctdenoise
from ctdenoise.metrics.harm import observer
from ctdenoise.metrics.harm.ruler import FEWEST_SITES, Ruler, specks
from ctdenoise.metrics.harm.structures import CALCIFICATION, LESION, STRUCTURES, core_of, drawn

SPACING = (2.0, 0.8, 0.8)


@pytest.fixture(scope="module")
def ruler():
    return Ruler(np.random.default_rng(0).normal(60, 20, (24, 160, 160)).astype("f4"), SPACING)


@pytest.mark.parametrize("blur", [0.0, 0.8])
def test_the_observer_reaches_the_closed_form_for_a_known_signal_in_gaussian_noise(blur):
    y, x = np.ogrid[-16:17, -16:17]
    signal = 8 * np.exp(-np.pi * (y**2 + x**2) / 7**2)
    response = np.exp(-2 * (np.pi * blur) ** 2 * (np.fft.fftfreq(33)[:, None] ** 2 + np.fft.fftfreq(33) ** 2))
    white = np.random.default_rng(0).normal(0, 20, (2, 4000, 33, 33))
    absent, present = np.fft.ifft2(np.fft.fft2(white) * response).real
    ideal = np.sqrt(np.mean(abs(np.fft.fft2(signal)) ** 2 / (20 * response) ** 2))
    channels = observer.channels((16, 16), (1, 1), 9)
    found = observer.d_prime(absent.reshape(4000, -1) @ channels, (present + signal).reshape(4000, -1) @ channels)
    assert found == pytest.approx(ideal, rel=0.04)


@pytest.mark.parametrize("structure", [each for each in STRUCTURES if not each.in_lung], ids=lambda each: each.label)
def test_a_filter_that_does_nothing_scores_one(ruler, structure):
    found = ruler.harm(structure, lambda image: image, ruler.image)
    assert found.sites >= FEWEST_SITES
    assert [*found.contrast_kept, *found.d_prime_ratio] == pytest.approx([1] * 6, abs=1e-4)


@pytest.mark.parametrize("structure", [LESION, CALCIFICATION], ids=lambda each: each.kind)
def test_a_linear_filter_keeps_what_it_keeps_of_the_structure_alone(ruler, structure):
    def blur(image):
        return ndimage.gaussian_filter(image, (0, 1.5, 1.5))

    shape = np.pad(drawn(structure, SPACING, 1), 8)
    found = ruler.harm(structure, blur, blur(ruler.image))
    assert found.contrast_kept[0] == pytest.approx(
        blur(shape)[core_of(shape)].sum() / shape[core_of(shape)].sum(), 1e-3
    )


def test_a_filter_that_adds_noise_loses_d_prime_by_the_closed_form():
    ruler = Ruler(np.random.default_rng(0).normal(60, 20, (24, 256, 256)).astype("f4"), SPACING)  # no sites overlap
    extra = np.random.default_rng(1).normal(0, 20, ruler.image.shape)
    ratio, low, high = ruler.harm(LESION, lambda image: image + extra, ruler.image + extra).d_prime_ratio
    assert low < 0.5**0.5 < high and high - low < 0.15 and low < ratio < high


@pytest.mark.parametrize("spacing", [(0.5, 0.9, 0.9), (5.0, 0.7, 0.7)])
def test_a_drawn_lesion_has_the_volume_of_its_sphere(spacing):
    assert drawn(LESION, spacing, 1).sum() * np.prod(spacing) / LESION.contrast == pytest.approx(36 * np.pi, rel=0.03)


def test_specks_of_gaussian_noise_and_of_outliers():
    blocks = np.random.default_rng(0).normal(size=(200, 64, 64))
    assert specks(blocks) == pytest.approx(2000 * stats.norm.sf(4), abs=0.03)
    blocks[:, ::16, ::16] = 9
    assert specks(blocks) == pytest.approx(1000 / 256, abs=0.1)


def test_the_suite_on_its_phantom(report):
    found = report(
        "bench",
        "--suite",
        "harm",
        "--size",
        "400,400,6",
        "--method",
        "hdcs",
        "--method",
        "gaussian",
        "--sigma",
        1.2,
        "--html",
        "a.html",
    )
    kept = {(row["method"], row["structure"], row["diameter_mm"]): row["contrast_kept"] for row in found["harm"]}
    assert {row["structure"] for row in found["harm"]} >= {"lesion", "calcification", "vessel"}
    assert kept["gaussian", "calcification", 2] < 0.4 < kept["hdcs", "calcification", 2]
    assert kept["hdcs", "lesion", 4] < kept["hdcs", "lesion", 6]
    assert [row["method"] for row in found["noise_left"]] == ["unfiltered", "hdcs", "gaussian"]
    assert len(found["plots"]) == 2 and "data:image/png" in Path("a.html").read_text()


def test_the_suite_finds_lung_and_scores_strength_0_as_one(real):
    scan = ctdenoise.read(real / "lowdose/chest_low.nii.gz")
    ctdenoise.write(ctdenoise.Volume.from_array(scan.data[:10], scan.spacing), "a.nii")
    rows = ctdenoise.bench("a.nii", suite="harm", strength=0)["harm"]
    assert "nodule" in {row["structure"] for row in rows}
    assert [row[key] for row in rows for key in ("contrast_kept", "d_prime_ratio")] == pytest.approx(
        [1] * 2 * len(rows)
    )


def test_the_suite_names_what_it_cannot_measure(run, scan):
    save_nifti("mr.nii", np.random.default_rng(0).normal(500, 20, (4, 64, 64)).astype("f4"))
    assert "not CT" in run("bench", "mr.nii", "--suite", "harm", status=3).stderr
    assert "sites of uniform tissue" in run("bench", scan, "--suite", "harm", status=3).stderr
    assert "for --suite harm" in run("bench", "--method", "eed", status=2).stderr
