from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from helpers import AORTA, rms, save, save_nifti, slices, voxels
from scipy import ndimage

import ctdenoise
from ctdenoise import CtdenoiseWarning, simulate_lowdose
from ctdenoise.engine.memory import MemoryBudget
from ctdenoise.kernels.projection import back_project, project, ray_geometry
from ctdenoise.noise.blocks import detrended, mean_frequency, radial_spectrum
from ctdenoise.noise.model import NoiseModel
from ctdenoise.simulate.choices import PHANTOMS
from ctdenoise.simulate.ct import correlate_slices


@pytest.fixture(scope="module")
def water():
    return ctdenoise.phantom("inserts", (8, 160, 160), (1, 1, 1))


def test_projection_kernels_agree_with_numpy():
    random, (rays, detectors) = np.random.default_rng(0), ray_geometry((21, 35), (1.0, 1.3), 7)
    image, sinogram = random.random((21, 35, 16), "f4"), random.random((7, detectors, 16), "f4")
    y, x = np.indices((21, 35))
    expected = sum(
        np.interp(a + b * x + c * y, range(detectors), view[:, 3])
        for (a, b, c), view in zip(rays, sinogram, strict=True)
    )
    smeared, projected = np.zeros_like(image), np.zeros_like(sinogram)
    for top in (0, 16):
        back_project(np.concatenate([sinogram, 0 * sinogram[:1]]), rays, smeared, top)
    project(image, rays, projected)

    np.testing.assert_allclose(smeared[..., 3], expected, atol=1e-3)
    assert (projected * sinogram).sum() == pytest.approx((smeared * image).sum(), rel=1e-4)  # each other's transpose


@pytest.mark.parametrize("name", AORTA)
def test_a_quarter_dose_doubles_the_noise_and_keeps_its_texture(real, name):
    full = ctdenoise.read(real / f"lowdose/{name}_full.nii.gz")
    added = simulate_lowdose(full, dose_fraction=0.25, seed=1).data - full.data
    own, new = (detrended(each[AORTA[name]].copy()) for each in (full.data, added))

    assert (own + new).std() / own.std() == pytest.approx(2, rel=0.1)
    assert mean_frequency(*radial_spectrum(new, (1, 1))) == pytest.approx(
        mean_frequency(*radial_spectrum(own, (1, 1))), 0.1
    )
    assert abs(added.mean()) < 1


def test_ct_noise_has_the_asked_sd_a_ct_spectrum_and_grows_behind_bone(water):
    added = simulate_lowdose(water, noise=40, seed=1).data - water.data
    _, power = radial_spectrum(added[:, 64:96, 64:96], (1, 1))
    assert added[water.data == 0].std() == pytest.approx(40, rel=0.05)
    assert power[:2].mean() < 0.5 * power.max()

    bony = water.data.copy()
    bony[:, 30:130, 60:70] = 2500
    behind = simulate_lowdose(water.with_data(bony), noise=40, seed=1).data - bony
    assert behind[:, 15:28, 60:70].std() > 1.3 * behind[:, 15:28, 95:105].std()


def test_the_seed_decides_the_voxels_and_the_threads_do_not(water):
    first, again, other = (
        simulate_lowdose(water, noise=9, seed=s, threads=t).data for s, t in ((1, 1), (1, 3), (2, 1))
    )
    np.testing.assert_array_equal(first, again)
    assert rms(first - other) > 5


def test_padding_stays_and_a_cut_body_and_single_slice_work():
    plane = np.full((1, 96, 96), 40, "f4")
    outside = np.hypot(*np.indices((96, 96)) - 47.5)[None] > 48
    plane[outside] = -2000
    result = simulate_lowdose(ctdenoise.Volume.from_array(plane, (1, 1, 1)), model="ct", noise=20, seed=1).data
    assert (result[outside] == -2000).all()
    assert result[~outside].std() == pytest.approx(20, rel=0.05)


def test_pointwise_models_have_their_distributions():
    steps = ctdenoise.Volume.from_array(np.repeat([0.0, 100, 400], 40000).reshape(3, 200, 200), (1, 1, 1))

    def noisy(**options):
        return simulate_lowdose(steps, seed=1, **options).data

    assert (noisy(model="gaussian", snr_db=10) - steps.data).var() == pytest.approx(np.mean(steps.data**2) / 10, 0.02)
    assert noisy(model="rician", noise=10)[0].mean() == pytest.approx(10 * np.sqrt(np.pi / 2), 0.02)
    counts = noisy(model="poisson", noise=10)
    assert counts[0].std() == 0 and counts[2].var() / counts[1].var() == pytest.approx(4, 0.05)
    salted = noisy(density=0.1)[1]
    assert [np.mean(salted == value) for value in (0, 400)] == pytest.approx([0.05, 0.05], 0.1)


def test_mas_is_taken_slice_by_slice_and_dicom_is_marked(report, water):
    datasets = slices(np.rint(np.maximum(simulate_lowdose(water, noise=15, seed=1).data, -1024)))
    for z, dataset in enumerate(datasets):
        dataset.Exposure = 50 if z < 4 else 200
    found = report("simulate-lowdose", save(datasets), "low", "--mas", 50, "--noise-image", "noise.nii")

    assert found["parameters"]["slice_dose_fractions"] == [1] * 4 + [0.25] * 4
    assert not voxels("noise.nii")[:4].any() and voxels("noise.nii")[4:].std() > 10
    written = pydicom.dcmread(min(Path("low").iterdir()))
    assert "simulated" in written.SeriesDescription and f"seed {found['seed']}" in written.DerivationDescription


def test_the_reported_seed_repeats_the_run_and_the_noise_image_is_what_was_added(run, report, scan):
    seed = report("simulate-lowdose", scan, "a.nii", "--dose-fraction", 0.5, "--noise-image", "n.nii")["seed"]
    run("simulate-lowdose", scan, "b.nii", "--mas", 50, "--input-mas", 100, "--seed", seed)
    assert abs(voxels("a.nii") - voxels("b.nii")).max() <= 1
    assert abs(voxels("a.nii") - voxels(scan) - voxels("n.nii")).max() <= 0.501


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ([], 2, "Give one of"),
        (["--noise", 5, "--mas", 5], 2, "Give one of"),
        (["--dose-fraction", 2], 2, "at most 1"),
        (["--mas", 5], 3, "--input-mas"),
        (["--mas", 50, "--input-mas", 20], 2, "above the scan's own"),
    ],
)
def test_wrong_targets_are_named(run, scan, arguments, status, cause):
    assert cause in run("simulate-lowdose", scan, "out.nii", *arguments, status=status).stderr


@pytest.mark.parametrize("kind", PHANTOMS)
@pytest.mark.parametrize(("size", "shape"), [("70,50,9", (9, 50, 70)), ("64,48", (1, 48, 64))])
def test_phantoms_come_in_any_size_and_spacing(report, kind, size, shape):
    report("phantom", kind, "p.mha", "--size", size, "--spacing", "0.5,0.6,2")
    volume = ctdenoise.read("p.mha")
    assert (volume.data.shape, volume.spacing) == (shape, (2, 0.6, 0.5))
    assert len(np.unique(volume.data)) >= 3


def test_the_sample_is_the_body_phantom_with_its_liver(run, sample):
    run("phantom", "body", "body.nii", "--mask", "liver.nii")
    assert abs(voxels("body.nii") - voxels(sample / "noise_free.nii.gz")).max() <= 1
    assert np.median(voxels("body.nii")[voxels("liver.nii") > 0]) == 110
    np.testing.assert_array_equal(ctdenoise.read(sample / "dicom").data, voxels(sample / "low_dose.nii.gz"))
    assert sum(path.stat().st_size for path in sample.rglob("*") if path.is_file()) < 3_000_000


@pytest.mark.parametrize("order", [[[0, 1], [2, 1], [1, 1]], [[2, 1], [1, 1], [0, 1]]])
def test_ct_noise_is_made_in_axial_planes_however_the_volume_is_stored(run, scan, order):
    nibabel.save(nibabel.load(scan).as_reoriented(order), "turned.nii")
    for name in ("scan", "turned"):
        run("simulate-lowdose", f"{name}.nii", f"{name}_low.nii", "--dose-fraction", 0.25, "--seed", 1)
    np.testing.assert_array_equal(nibabel.load("scan_low.nii").as_reoriented(order).dataobj, voxels("turned_low.nii").T)


def test_slices_correlate_as_asked_and_keep_their_variance():
    noise = np.random.default_rng(0).standard_normal((9, 200, 200), "f4")
    correlate_slices(noise, 0.6)
    assert noise.std(axis=(1, 2)) == pytest.approx([1] * 9, abs=0.02)
    assert np.mean(noise[4] * noise[5]) == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("model", ["ct", "gaussian", "rician", "salt-pepper"])
def test_one_seed_gives_other_scans_and_doses_other_noise(water, model):
    clean = water.with_data(water.data + 5000) if model == "rician" else water
    once = simulate_lowdose(clean, model=model, noise=30, seed=1)
    twice, more = (simulate_lowdose(each, model=model, noise=sd, seed=1) for each, sd in ((once, 30), (clean, 31)))

    added = [(after.data - before.data).ravel() for before, after in ((clean, once), (once, twice), (clean, more))]
    assert np.corrcoef(added) == pytest.approx(np.eye(3), abs=0.05)


def test_a_quarter_of_the_samples_dose_doubles_its_noise_even_with_its_own_seed(report, sample):
    report("simulate-lowdose", sample / "low_dose.nii.gz", "low.nii", "--dose-fraction", 0.25, "--seed", 1)
    truth = voxels(sample / "noise_free.nii.gz")
    before, after = ((voxels(path) - truth)[truth > -200] for path in (sample / "low_dose.nii.gz", "low.nii"))
    assert after.std() / before.std() == pytest.approx(2, rel=0.1)


def test_ct_with_an_offset_gets_the_same_noise_in_its_own_units(run, report, sample):
    for name, offset in (("plain", 0), ("shifted", 1024)):
        save_nifti(f"{name}.nii", voxels(sample / "low_dose.nii.gz")[8:12].astype("i2") + np.int16(offset))
        assert report("simulate-lowdose", f"{name}.nii", f"{name}2.nii", "--noise", 30, "--seed", 5)["model"] == "ct"
    assert abs(voxels("shifted2.nii") - 1024 - voxels("plain2.nii")).max() <= 1


def test_white_noise_on_noise_that_is_not_white_is_doubted(report):
    white = np.random.default_rng(0).normal(0.5, 0.02, (4, 128, 128)).astype("f4")
    save_nifti("white.nii", white)
    save_nifti("grainy.nii", ndimage.gaussian_filter(white, (0, 0.7, 0.7)))

    def caveats(name, *more):
        found = report("simulate-lowdose", name, "out.nii", "--noise", 0.01, "--force", *more)
        return any("--model ct" in note for note in found["warnings"])

    assert caveats("grainy.nii") and not caveats("white.nii") and not caveats("grainy.nii", "--model", "gaussian")


def test_the_noise_models_doubts_are_passed_on_where_the_dose_rests_on_it(report, scan, monkeypatch):
    monkeypatch.setattr(NoiseModel, "warnings", lambda self: ["Too little to go on."])
    assert "Too little to go on." in report("simulate-lowdose", scan, "a.nii", "--dose-fraction", 0.5)["warnings"]
    assert "Too little to go on." not in report("simulate-lowdose", scan, "b.nii", "--noise", 5)["warnings"]
    with pytest.warns(CtdenoiseWarning, match="Too little"):
        simulate_lowdose(ctdenoise.read(scan), dose_fraction=0.5)


@pytest.mark.parametrize("order", [[[0, 1], [1, 1], [2, 1]], [[0, 1], [2, 1], [1, 1]], [[2, 1], [1, 1], [0, 1]]])
def test_little_memory_gives_the_same_voxels(run, sample, monkeypatch, order):
    nibabel.save(nibabel.load(sample / "low_dose.nii.gz").slicer[:90, :70].as_reoriented(order), "in.nii.gz")
    options = ["--dose-fraction", 0.5, "--seed", 3, "--dtype", "float32"]
    run("simulate-lowdose", "in.nii.gz", "whole.nii", *options)
    monkeypatch.setattr(MemoryBudget, "has_room_for", lambda *_: False)
    run("simulate-lowdose", "in.nii.gz", "capped.nii", *options, "--max-memory", "1G")
    np.testing.assert_array_equal(voxels("capped.nii"), voxels("whole.nii"))
    assert (
        "Raise it" in run("simulate-lowdose", "in.nii.gz", "no.nii", *options, "--max-memory", "50M", status=2).stderr
    )


def test_rescale_gives_ct_noise_in_the_inputs_own_units(run, scan, noisy_body):
    ctdenoise.write(noisy_body.with_data((noisy_body.data + 1024) / 4096), "unit.nii", dtype="float32")
    run("simulate-lowdose", scan, "hu.nii", "--noise", 30, "--seed", 2, "--dtype", "float32")
    run("simulate-lowdose", "unit.nii", "out.nii", "--noise", 30, "--seed", 2, "--rescale", "4096,-1024")
    np.testing.assert_allclose(voxels("out.nii") * 4096 - 1024, voxels("hu.nii"), atol=0.01)


@pytest.mark.parametrize("name", ["chest", "abdomen", "thick", "liver"])
def test_a_quarter_dose_adds_three_times_the_variance_of_a_known_noise(real, name):
    low, full = (ctdenoise.read(real / f"lowdose/{name}_{dose}.nii.gz") for dose in ("low", "full"))
    anatomy, noise = ndimage.gaussian_filter(full.data[4:16], (0.5, 1, 1)), 0.6 * (low.data - full.data)[4:16]
    scan = ctdenoise.Volume.from_array(anatomy + noise, low.spacing)
    is_soft = abs(anatomy - 70) < 90
    added = simulate_lowdose(scan, dose_fraction=0.25, seed=1).data - scan.data
    assert rms(added[is_soft]) == pytest.approx(3**0.5 * rms(noise[is_soft]), rel=0.1)


@pytest.mark.parametrize("says_its_mas", [True, False])
def test_every_slice_of_a_modulated_scan_gets_its_share_of_the_dose(water, says_its_mas):
    mas = np.array([40, 400, 60, 300, 40, 400, 100, 50] if says_its_mas else np.geomspace(40, 400, 8))
    own = (simulate_lowdose(water, noise=15, seed=1).data - water.data) * np.sqrt(100 / mas)[:, None, None]
    datasets = slices(np.rint(np.maximum(water.data + own, -1024)))
    for dataset, each in zip(datasets, mas * says_its_mas, strict=True):
        dataset.update({"Exposure": int(each)} if each else {})
    scan = ctdenoise.read(save(datasets))
    added = simulate_lowdose(scan, dose_fraction=0.25, seed=1).data - scan.data
    ratios = [rms(new[water.data[0] == 0]) / rms(old[water.data[0] == 0]) for new, old in zip(added, own, strict=True)]
    # No noise is measured in the last slice, so only its header can tell its dose.
    known = ratios if says_its_mas else ratios[:-1]
    assert known == pytest.approx([3**0.5] * len(known), rel=0.1 if says_its_mas else 0.25)


@pytest.mark.parametrize("power", [0.5, -0.5])
def test_a_lower_dose_follows_the_curve_of_a_radiographs_own_noise(power):
    truth = np.tile(np.geomspace(500, 4000, 768), (1, 256, 1))
    sd = 20 * (truth / 1000) ** power
    scan = ctdenoise.Volume.from_array(np.random.default_rng(0).normal(truth, sd), (1, 0.2, 0.2))
    added = (simulate_lowdose(scan, dose_fraction=0.25, seed=1).data - scan.data) / sd
    assert [rms(part) for part in np.split(added, 4, axis=2)] == pytest.approx([3**0.5] * 4, rel=0.15)
