"""The ruler of harm, against what can be worked out, and the suite that uses it."""

import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import save_nifti, save_water
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import ctdenoise
from ctdenoise.metrics.harm.limits import checked_strength, highest_strength, margin
from ctdenoise.metrics.harm.ruler import FEWEST_SITES, Ruler, contrast_kept, d_prime, specks
from ctdenoise.metrics.harm.ruler import channels as channels_of
from ctdenoise.metrics.harm.structures import (
    CALCIFICATION,
    LESION,
    STRUCTURES,
    VESSEL,
    core_of,
    draw_structure,
    random_vessel,
)
from ctdenoise.workflows.bench import harm as suite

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
    channels = channels_of((16, 16), (1, 1), 9)
    found = d_prime(absent.reshape(4000, -1) @ channels, (present + signal).reshape(4000, -1) @ channels)
    assert found == pytest.approx(ideal, rel=0.04)


@pytest.mark.parametrize(
    "structure", [each for each in STRUCTURES if not each.in_lung], ids=lambda each: each.full_label
)
def test_a_filter_that_does_nothing_scores_one(ruler, structure):
    found = ruler.harm(structure, lambda image: image, ruler.image)
    assert found.sites >= FEWEST_SITES
    assert [*found.contrast_kept, *found.d_prime_ratio] == pytest.approx([1] * 6, abs=1e-4)


@pytest.mark.parametrize(
    "structure", [LESION, CALCIFICATION, random_vessel(np.random.default_rng(0))], ids=lambda each: each.kind
)
def test_a_linear_filter_keeps_what_it_keeps_of_the_structure_alone(ruler, structure):
    def blur(image):
        return ndimage.gaussian_filter(image, (0, 1.5, 1.5))

    shape = np.pad(draw_structure(structure, SPACING, 1), 8)
    found = ruler.harm(structure, blur, blur(ruler.image))
    assert found.contrast_kept[0] == pytest.approx(
        blur(shape)[core_of(shape)].sum() / shape[core_of(shape)].sum(), 1e-3
    )


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 1, 2), (-3, 1, 2)])
@pytest.mark.parametrize("diameter", [1, 2])
def test_a_gaussian_leaves_of_a_vessel_what_the_closed_form_says(diameter, direction):
    """The blurred cylinder at r from its axis is the chance that a Gaussian about r falls within its disc."""
    step, sigma, radius = 0.2, 0.6, diameter / 2
    vessel = VESSEL._replace(diameter=diameter, direction=direction)
    added = np.pad(draw_structure(vessel, (step,) * 3, 0), 12)
    places = step * (np.moveaxis(np.indices(added.shape), 0, -1) - np.array(added.shape) // 2)
    along = places @ vessel.axis
    core = core_of(added) & (abs(along) < 4)  # clear of the ends
    squared = np.sum(places[core] ** 2, axis=1) - along[core] ** 2
    blurred = vessel.contrast * stats.ncx2.cdf((radius / sigma) ** 2, 2, abs(squared) / sigma**2)
    found = contrast_kept(ndimage.gaussian_filter(added, sigma / step), added, core)
    assert found == pytest.approx(blurred.sum() / added[core].sum(), abs=0.01)


def test_structures_that_share_a_run_do_not_disturb_each_other(ruler):
    def blur(image):
        return ndimage.gaussian_filter(image, (0.5, 1.5, 1.5))

    structures = [each for each in STRUCTURES if not each.in_lung]
    layouts = ruler.shared_layouts(structures)
    found = ruler.kept_together(layouts, blur, blur(ruler.image))
    assert len(layouts) < len(structures) / 2
    for structure in structures:
        shape = np.pad(draw_structure(structure, SPACING, 1), 8)
        assert sum(len(layout.get(structure, ())) for layout in layouts) >= 20
        assert found[structure] == pytest.approx(contrast_kept(blur(shape), shape), abs=0.02)


def test_closed_voxels_are_not_counted_as_lost_contrast():
    added = draw_structure(LESION, SPACING, 1)
    response = added / 2
    response[0:2] = np.nan
    assert contrast_kept(response, added) == pytest.approx(0.5)


def test_random_vessels_fill_their_ranges_and_are_drawn_whole():
    random = np.random.default_rng(0)
    vessels = [random_vessel(random) for _ in range(500)]
    sizes = np.array([(each.diameter, each.contrast) for each in vessels])
    assert [*sizes.min(0), *sizes.max(0)] == pytest.approx([1, 100, 2, 400], rel=0.03)
    assert np.cov([each.axis for each in vessels], rowvar=False) == pytest.approx(np.eye(3) / 3, abs=0.05)
    for vessel in vessels[:10]:
        volume = draw_structure(vessel, SPACING, 1).sum() * np.prod(SPACING) / vessel.contrast
        assert volume == pytest.approx(14 * np.pi * vessel.diameter**2 / 4, rel=0.05)


@pytest.mark.parametrize(
    ("direction", "name"),
    [((0, 0, -2), "along x"), ((3, 3, 3), "oblique"), ("along y", "along y"), ((0, 3, 4), "along (0.80, 0.60, 0.00)")],
)
def test_a_direction_has_a_name(direction, name):
    assert VESSEL._replace(direction=direction).direction_name == name


@pytest.mark.parametrize(
    ("kept", "highest"),
    [
        ({0: 1, 1: 0.9, 4: 0.7}, 2),
        ({0: 1, 0.5: 0.6}, 0.25),
        ({0: 1, 1: 0.9, 4: 0.8}, 4),
        ({0: 1, 1: 0.8, 2: 0.7, 4: 0.9}, 1),
    ],
)
def test_the_highest_strength_is_where_the_contrast_first_falls_below_80_percent(kept, highest):
    assert highest_strength(kept) == highest


@given(st.floats(0.01, 3), st.floats(0.01, 3), st.floats(-0.05, 0.05), st.booleans())
def test_the_advice_was_measured_and_is_near_the_first_limit(contrast_loss, d_prime_loss, error, knows_own):
    def shares(strength):
        return 1 / (1 + contrast_loss * strength), 1 / (1 + d_prime_loss * strength)

    runs = []
    rough = {strength: shares(strength)[0] + error * bool(strength) for strength in (0, 0.125, 0.25, 0.5, 1, 2, 4)}
    known = {1: shares(1)} if knows_own else {}
    found, measured = checked_strength(lambda strength: runs.append(strength) or shares(strength), known, rough)

    assert found in [*runs, *known] and measured == shares(found) and margin(measured) >= 0 and len(runs) <= 8
    assert found > 0.6 * min(4, 0.25 / contrast_loss, 1 / 9 / d_prime_loss)


def test_no_strength_is_advised_where_none_passes():
    assert checked_strength(lambda strength: (1, 0.5), {}, {0: 1, 4: 1}) == (0, (1, 1))


def test_a_filter_that_adds_noise_loses_d_prime_by_the_closed_form():
    ruler = Ruler(np.random.default_rng(0).normal(60, 20, (24, 256, 256)).astype("f4"), SPACING)  # no sites overlap
    extra = np.random.default_rng(1).normal(0, 20, ruler.image.shape)
    ratio, low, high = ruler.harm(LESION, lambda image: image + extra, ruler.image + extra).d_prime_ratio
    assert low < 0.5**0.5 < high and high - low < 0.15 and low < ratio < high


@pytest.mark.parametrize("spacing", [(0.5, 0.9, 0.9), (5.0, 0.7, 0.7)])
def test_a_drawn_lesion_has_the_volume_of_its_sphere(spacing):
    assert draw_structure(LESION, spacing, 1).sum() * np.prod(spacing) / LESION.contrast == pytest.approx(
        36 * np.pi, rel=0.03
    )


def test_specks_of_gaussian_noise_and_of_outliers():
    blocks = np.random.default_rng(0).normal(size=(200, 64, 64))
    assert specks(blocks) == pytest.approx(2000 * stats.norm.sf(4), abs=0.03)
    blocks[:, ::16, ::16] = 9
    assert specks(blocks) == pytest.approx(1000 / 256, abs=0.1)


def test_the_suite_on_its_phantom(report):
    methods = ["--method", "hdcs", "--method", "gaussian", "--keep-noise", 0]  # or a trial would hold the Gaussian back
    found = report("bench", "--suite", "harm", "--size", "400,400,6", *methods, "--html", "a.html")
    kept = {(row["method"], row["structure"], row["diameter_mm"]): row["contrast_kept"] for row in found["harm"]}
    assert {row["structure"] for row in found["harm"]} >= {"lesion", "calcification", "vessel"}
    assert kept["gaussian", "calcification", 2] < 0.8 and kept["hdcs", "calcification", 2] > 0.9
    assert kept["hdcs", "lesion", 4] < kept["hdcs", "lesion", 6]
    assert [row["method"] for row in found["noise_left"]] == ["unfiltered", "hdcs", "gaussian"]
    assert len(found["plots"]) == 3 and "data:image/png" in Path("a.html").read_text()
    assert {row["direction"] for row in found["harm"]} == {None, "along x", "along y", "along z", "oblique"}
    for row, limit in zip(found["harm"], found["strength_limits"], strict=True):
        assert (limit["highest_strength"] >= 1) == (row["contrast_kept"] >= 0.8 and row["d_prime_ratio"] >= 0.9)


def test_a_gaussian_of_a_given_width_has_no_strength(report):
    found = report("harm", save_water("water.nii"), "--method", "gaussian", "--sigma", 1.2)
    assert found["harm"] and not found["strength_limits"]


def test_the_command_ends_with_a_strength_that_keeps_80_percent(run, report, monkeypatch):
    monkeypatch.setattr(suite, "STRUCTURES", STRUCTURES[:4])
    water = save_water("water.nii")
    printed = run("harm", water, "--method", "gaussian", "--csv", "a.csv").stdout
    with open("a.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (rows[1]["scan"], rows[1]["structure"], rows[1]["diameter_mm"]) == (water, "lesion", "6")
    strength, answer = float(rows[1]["highest_strength"]), printed.strip().split("\n\n")[-1]
    assert answer.startswith("The highest strength") and f"{strength:.2f}" in answer

    again = report("harm", water, "--method", "gaussian", "--strength", strength)
    assert 0.8 <= again["harm"][1]["contrast_kept"] < 0.82 and again["harm"][1]["d_prime_ratio"] >= 0.9
    assert f"gaussian, at strength {strength:g}, takes" in again["methods"][0]["conclusion"]

    missed = report("harm", water, "--method", "gaussian", "--target-noise", 0.5)
    assert missed["strength_limits"][1]["highest_strength"] == pytest.approx(strength, abs=0.02)
    assert missed["methods"][0]["outcome"] == "out of reach" and "missed the target of 0.5" in missed["warnings"][-1]
    assert missed["tables"][0]["rows"][0]["method"] == "gaussian (missed the target)"


def test_there_is_no_answer_when_the_options_fix_the_smoothing(report):
    water = save_water("water.nii")
    found = report("harm", water, "--method", "perona-malik", "--iterations", 1, "--time-step", 0.05, "--csv", "a.csv")
    assert found["strength_limits"] == [] and "no other strength" in found["warnings"][-1]
    assert len(Path("a.csv").read_text().splitlines()) == 1 + len(found["harm"])


def test_the_suite_finds_lung_and_scores_strength_0_as_one(real):
    scan = ctdenoise.read(real / "lowdose/chest_low.nii.gz")
    ctdenoise.write(ctdenoise.Volume.from_array(scan.data[:10], scan.spacing), "a.nii")
    rows = ctdenoise.bench("a.nii", suite="harm", method="gaussian", strength=0)["harm"]
    assert "nodule" in {row["structure"] for row in rows}
    assert [row[key] for row in rows for key in ("contrast_kept", "d_prime_ratio")] == pytest.approx(
        [1] * 2 * len(rows)
    )


def test_the_suite_names_what_it_cannot_measure(run, scan):
    save_nifti("mr.nii", np.random.default_rng(0).normal(500, 20, (4, 64, 64)).astype("f4"))
    assert "not CT" in run("bench", "mr.nii", "--suite", "harm", status=3).stderr
    assert "sites of uniform tissue" in run("bench", scan, "--suite", "harm", status=3).stderr
    for spacing in ("0.02,0.02,0.02", "900,900,900"):
        assert "need a patient's scan" in run("harm", scan, "--spacing", spacing, status=3).stderr
    assert "for --suite harm" in run("bench", "--method", "eed", status=2).stderr
    assert "file name" in run("harm", "--csv", "-", status=2).stderr
