"""Scans that a pipeline has altered: the result is as good as denoising first, or there is a warning."""

import warnings

import numpy as np
import pytest
from helpers import rms, save_nifti, voxels
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import ctdenoise
from ctdenoise import CtdenoiseWarning
from ctdenoise.image.source import ArraySource
from ctdenoise.noise.measure import measure_noise
from ctdenoise.noise.residual import detail_lost
from ctdenoise.system.resources import Workers

CORNERS = {"abdomen": (280, 120), "chest": (160, 190), "thick": (240, 40)}
scans = st.sampled_from(sorted(CORNERS))
few = settings(max_examples=8, phases=[Phase.explicit, Phase.generate])


class Blocks(dict):
    def _repr_pretty_(self, printer, cycle):
        printer.text("blocks")


def denoised(data, spacing, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return ctdenoise.denoise(data, spacing, **options), [str(each.message) for each in caught]


def says(notes, *causes):
    return any(cause in note for note in notes for cause in causes)


@pytest.fixture(scope="module")
def blocks(real):
    """For each scan: low dose, full dose, the low dose denoised without the streak step, and the spacing."""
    found = Blocks()
    for name, (y, x) in CORNERS.items():
        low, full = (ctdenoise.read(real / f"lowdose/{name}_{dose}.nii.gz") for dose in ("low", "full"))
        noisy, truth = (each.data[4:16, y : y + 128, x : x + 128].copy() for each in (low, full))
        found[name] = noisy, truth, denoised(noisy, low.spacing, destreak="off")[0], low.spacing
    return found


def compared(block, alter, spacing=None, where=...):
    """The error over that of denoising first, the warnings, and the result."""
    low, full, first, own_spacing = block
    result, notes = denoised(alter(low), spacing or own_spacing)
    return rms((result - alter(full))[where]) / rms((alter(first) - alter(full))[where]), notes, result


def upsampled(factors, order):
    def alter(data):
        part = data[tuple(slice(round(size / factor)) for size, factor in zip((12, 160, 160), factors, strict=True))]
        return np.rint(ndimage.zoom(part, factors, order=order))

    return alter


@few
@given(name=scans, factor=st.floats(1.1, 3), order=st.sampled_from([0, 1, 3]))
@example(name="chest", factor=1.5, order=1)
@example(name="thick", factor=2.0, order=0)
def test_upsampled_is_as_good_or_warns(blocks, name, factor, order):
    spacing = tuple(np.divide(blocks[name][3], (1, factor, factor)))
    ratio, notes, _ = compared(blocks[name], upsampled((1, factor, factor), order), spacing)
    assert ratio < 1.1 or says(notes, "Pixels are repeated", "residual holds anatomy", "hard to tell")
    assert ratio < 1.4


@pytest.mark.parametrize("factors", [(1, 1.5, 1.5), (1, 1.84, 1.84), (1, 2, 2)])
def test_linear_upsampling_needs_no_warning(blocks, factors):
    spacing = tuple(np.divide(blocks["abdomen"][3], factors))
    ratio, notes, _ = compared(blocks["abdomen"], upsampled(factors, 1), spacing)
    assert ratio < 1.1 and not notes


def test_faint_detail_that_noise_lifted_is_not_taken_for_lost_anatomy(blocks):
    factors, (low, full, _, spacing) = (1, 1.5, 1.5), blocks["abdomen"]
    low, full = map(upsampled(factors, 1), (low, full))
    volume = ctdenoise.Volume.from_array(low, tuple(np.divide(spacing, factors)))
    model = measure_noise(ArraySource(volume), Workers(1))
    perfect, faded = (detail_lost(model, [kept * full[z] for z in model.probes]) for kept in (1, 0.9))
    assert perfect.share > 0.1 and perfect.by_chance > 0.1 and not perfect.is_too_much
    assert faded.is_too_much


def test_thick_slices_resampled_to_cubes(blocks):
    ratio, notes, _ = compared(blocks["thick"], upsampled((3.25, 1, 1), 1), (0.93,) * 3)
    assert ratio < 1.1 and not notes


def test_a_given_level_helps_on_upsampled_data(blocks):
    low, full, first, spacing = blocks["abdomen"]
    alter = upsampled((1, 2, 2), 1)
    result, _ = denoised(alter(low), tuple(np.divide(spacing, (1, 2, 2))), noise=45)
    assert rms(result - alter(full)) < 1.1 * rms(alter(first) - alter(full))


@few
@given(name=scans, low=st.integers(-200, 0), width=st.integers(120, 600), in_bytes=st.booleans())
def test_clipped_is_as_good_or_warns(blocks, name, low, width, in_bytes):
    def alter(data):
        clipped = np.clip(data, low, low + width)
        return np.rint((clipped - low) * 255 / width) if in_bytes else clipped

    ratio, notes, _ = compared(blocks[name], alter)
    assert ratio < 1.1 or says(notes, "clipped to a window")
    assert ratio < 1.3


@pytest.mark.parametrize("name", ["lowdose/abdomen_low", "patients/acrinflt_001"])
def test_a_window_hides_faint_detail_but_makes_the_settings_no_harsher(real, name):
    scan = ctdenoise.read(real / f"{name}.nii.gz")
    whole, clipped = (
        ctdenoise.choose_parameters(each, scan.spacing)["parameters"]
        for each in (scan.data[4:16], np.clip(scan.data[4:16], -200, 300))
    )
    assert clipped["iterations"] * clipped["time_step"] < 1.3 * whole["iterations"] * whole["time_step"]


def test_a_display_window_warns_where_the_noise_is_low_too(real):
    low = ctdenoise.read(real / "lowdose/thick_low.nii.gz")
    assert "clipped to a window" in denoised(np.clip(low.data[4:16], -200, 300), low.spacing)[1][0]
    assert not denoised(np.clip(low.data[4:16], -1000, 400), low.spacing)[1]


def test_the_level_is_measured_through_a_narrow_window(blocks, report):
    low = blocks["thick"][0]
    whole, clipped = (report("info", save_nifti("a.nii", each))["noise"]["sd"] for each in (low, np.clip(low, 0, 100)))
    assert clipped == pytest.approx(whole, rel=0.1)
    result, _ = denoised(np.clip(low, 0, 100), blocks["thick"][3])
    assert (result.min(), result.max()) == (0, 100)


@few
@given(name=scans, radius=st.integers(8, 60), fill=st.sampled_from([0, -1024, -1000, 500]))
@example(name="abdomen", radius=20, fill=0)
def test_a_region_in_a_fill_is_as_good_or_warns_and_the_fill_stays(blocks, name, radius, fill):
    inside = np.broadcast_to(np.hypot(*np.indices((128, 128)) - 63.5) < radius, (12, 128, 128))
    ratio, notes, result = compared(blocks[name], lambda data: np.where(inside, data, fill), where=inside)
    assert ratio < 1.1 or says(notes, "hard to tell", "so small")
    low, full = blocks[name][:2]
    assert rms((result - full)[inside]) <= rms((low - full)[inside])
    assert (result[~inside] == fill).all()


def test_a_region_in_a_few_of_many_slices_is_found():
    data = np.zeros((120, 64, 64), "f4")
    data[11:14] = np.random.default_rng(0).normal(500, 20, (3, 64, 64))
    result, _ = denoised(data, (1, 0.8, 0.8))
    assert result[11:14].std() < 10 and not result[14:].any()


@few
@given(name=scans, y=st.integers(0, 60), x=st.integers(0, 60), side=st.integers(16, 68))
def test_a_crop_is_as_good_or_warns(blocks, name, y, x, side):
    ratio, notes, _ = compared(blocks[name], lambda data: data[:, y : y + side, x : x + side])
    assert ratio < 1.1 or says(notes, "hard to tell", "so small")
    assert ratio < 1.3


@pytest.mark.parametrize("alter", [lambda a: a + 1024, lambda a: a + 32768, lambda a: (a + 1024) / 4095])
def test_other_units_are_as_good(blocks, alter):
    ratio, notes, _ = compared(blocks["thick"], alter)
    assert ratio < 1.05 and not notes


@pytest.mark.parametrize("method", ["hdcs", "learned"])
@pytest.mark.parametrize("order", [(1, 0, 2), (1, 2, 0)])
def test_the_axis_order_changes_nothing(blocks, order, method):
    low, _, _, spacing = blocks["thick"]
    result, _ = denoised(low.transpose(order), [spacing[axis] for axis in order], method=method)
    assert rms(result - denoised(low, spacing, method=method)[0].transpose(order)) < 0.01


def test_clean_scans_get_no_warning(real, report):
    for path in sorted(real.glob("patients/*")):
        found = report("filter", path, "out.nii", "--force", "--threads", 1)
        assert found["warnings"] == [] and found["noise"]["sure"], path.name


@pytest.mark.parametrize(
    "command", [["filter", "out.nii"], ["info"], ["simulate-lowdose", "out.nii", "--dose-fraction", 0.5]]
)
def test_a_doubt_is_told_by_every_command(real, report, command):
    (note,) = report(command[0], real / "other/mr_diffusion.nii.gz", *command[1:])["warnings"][:1]
    assert "hard to tell from the anatomy" in note and "--noise" in note


def test_denoise_gives_the_warnings_of_the_command_and_a_level_settles_them(report):
    tiny = ndimage.gaussian_filter(np.random.default_rng(0).normal(40, 20, (1, 8, 8)), 0.8).astype("f4")
    notes = report("filter", save_nifti("a.nii", tiny), "b.nii")["warnings"]
    with pytest.warns(CtdenoiseWarning) as caught:
        ctdenoise.denoise(tiny, (1, 1, 1))
    assert [note.split(". ")[0] for note in notes] == [str(each.message).split(". ")[0] for each in caught]
    assert "--noise" in notes[0] and "`noise`" in str(caught[0].message)
    assert denoised(tiny, (1, 1, 1), noise=8)[1] == []


def test_a_run_that_removes_almost_nothing_says_so(noisy_body):
    (note,) = denoised(noisy_body.data, noisy_body.spacing, method="perona-malik", kappa=0.01)[1]
    assert "Almost nothing" in note


def test_mr_texture_is_not_taken_for_noise(real, report):
    scan = ctdenoise.read(real / "dicom/mr")
    ctdenoise.write(ctdenoise.simulate_lowdose(scan, noise=4, model="rician", seed=1), "a.nii", dtype="float32")
    own, noisy = (report("filter", path, "b.nii", "--force") for path in (real / "dicom/mr", "a.nii"))
    assert 4 < noisy["noise"]["sd"] < 1.12 * np.hypot(4, own["noise"]["sd"])
    assert own["noise"]["sd"] < 3.5  # the SD of its plainest tenth, anatomy and all
    assert own["noise"]["sd_bounds"][0] < np.sqrt(noisy["noise"]["sd_bounds"][1] ** 2 - 16)


@pytest.mark.parametrize("signal", [1.0, 2.0, 4.0])
def test_the_rician_level_and_mean_are_right_in_dark_tissue(report, signal):
    random = np.random.default_rng(0)
    magnitude = 10 * np.hypot(signal + random.normal(size=(12, 96, 96)), random.normal(size=(12, 96, 96)))
    found = report("filter", save_nifti("a.nii", magnitude.astype("f4")), "b.nii", "--rician", "--strength", 3)
    assert found["noise"]["sd"] == pytest.approx(10, rel=0.12)
    report("filter", "a.nii", "c.nii", "--rician", "--noise", 10, "--strength", 3)
    assert voxels("c.nii").mean() == pytest.approx(10 * signal, abs=0.5)
    assert magnitude.mean() > 10 * signal + 1


def test_rician_refuses_signed_values(run, scan):
    assert "negative" in run("filter", scan, "b.nii", "--rician", status=2).stderr


@pytest.mark.parametrize("name", ["dicom/mr", "lowdose/thick_low.nii.gz"])
def test_residual_structure_grows_with_the_strength_and_warns_of_lost_anatomy(real, report, name):
    scan = ctdenoise.read(real / name)
    ctdenoise.write(ctdenoise.Volume.from_array(scan.data[:8], scan.spacing), "scan.nii")
    unbounded = "filter", "scan.nii", "a.nii", "--force", "--max-removed", 0, "--destreak", "off"
    runs = [report(*unbounded, "--strength", strength) for strength in (0.5, 1, 3)]
    lost = [each["metrics"]["residual_structure"] for each in runs]
    assert 0 < lost[0] < lost[1] < lost[2] and lost[2] > 2 * lost[1]
    harsh = report("filter", "scan.nii", "a.nii", "--force", "--noise", 10 * runs[0]["noise"]["sd"], "--strength", 3)
    assert not says(report("filter", "scan.nii", "a.nii", "--force")["warnings"], "anatomy, not only")
    assert any("anatomy, not only" in note for note in harsh["warnings"])
