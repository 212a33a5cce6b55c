import json
import threading
import warnings
from pathlib import Path

import numpy as np
import pydicom
import pytest
from helpers import hounsfield, save, save_nifti, slices, voxels
from PIL import Image

import ctdenoise
from ctdenoise.formats.file_names import output_format
from ctdenoise.formats.warning_filter import muted_warnings

HU = hounsfield()


@pytest.mark.parametrize("name", "a.nii.gzz a.pgn a.mnc a.niigz a.ni.gz a.nifti a.nrd a.mah a.hdr a.zip a.JPG".split())  # noqa: SIM905
def test_a_name_that_looks_like_a_file_is_not_a_dicom_folder(name):
    with pytest.raises(ctdenoise.ParameterError, match="--format dicom"):
        output_format(Path(name), None)
    assert output_format(Path(name), "dicom") == "dicom"


@pytest.mark.parametrize("name", ["dose0.25", "1.2.840.113619.2", "out", "a.dcm", "ct.diff", "a.nii_denoised", "."])
def test_other_names_are_folders(name):
    assert output_format(Path(name), None) == "dicom"


def test_images_of_one_stem_each_keep_a_report(run, scan):
    for force in ([], ["--force"]):
        messages = [run("filter", scan, name, "--strength", 0, *force).stderr for name in ("a.nii.gz", "a.mha", "a")]
        described = {path.name: json.loads(path.read_text())["output"]["path"] for path in Path().glob("a.*json")}
        assert described == {
            "a.ctdenoise.json": "a.nii.gz",
            "a.mha.ctdenoise.json": "a.mha",
            "a.folder.ctdenoise.json": "a",
        }
        assert ["DICOM folder" in message for message in messages] == [False, False, True]


def test_what_is_not_read_is_named():
    Path("pictures").mkdir()
    Image.new("L", (4, 4)).save("pictures/1.gif")
    np.save("a.npy", HU)
    Path("a.mgz").write_bytes(b"MGH")
    for name, cause in {"pictures": "GIF.*Fiji", "a.npy": "NumPy", "a.mgz": "FreeSurfer.*mri_convert"}.items():
        with pytest.raises(ctdenoise.InputError, match=cause):
            ctdenoise.read(name)


@pytest.mark.parametrize(("dtype", "slope", "intercept"), [("u2", 1, -1000), ("u2", 0.5, -1024), ("f4", 2000, -1000)])
def test_rescale_gives_hu_and_is_undone_except_in_dicom(run, dtype, slope, intercept):
    own = ((HU - intercept) / slope).astype(dtype)
    save_nifti("own.nii", own)
    save_nifti("hu.nii", HU)
    options = ["--method", "gaussian", "--keep-noise", 0, "--no-report"]
    run("filter", "hu.nii", "expected.nii", "--dtype", "float32", *options)
    options += ["--rescale", f"{slope},{intercept}"]
    run("filter", "own.nii", "out.nii", "--residual", "residual.nii", *options)
    run("filter", "own.nii", "dicom", *options)
    expected = voxels("expected.nii")
    assert voxels("out.nii").dtype == dtype and abs(expected - HU).mean() > 5
    assert voxels("out.nii").astype(float) * slope + intercept == pytest.approx(expected, abs=0.51)
    assert voxels("residual.nii") == pytest.approx(HU - expected, abs=0.01)
    assert ctdenoise.read("dicom").data == pytest.approx(expected, abs=0.51)
    assert pydicom.dcmread("dicom/00001.dcm").Modality == "CT"
    both = ctdenoise.evaluate(["dicom"], reference="out.nii", rescale=(slope, intercept))
    assert both["results"][0]["metrics"]["rmse"] < 0.5


def test_rescale_in_python_and_a_slope_of_zero():
    save(slices(HU, Modality="OT", RescaleIntercept=0))
    volume = ctdenoise.read("series", rescale=(1, -1024))
    ctdenoise.write(volume, "own.nii")
    ctdenoise.write(volume, "dicom")
    assert np.array_equal(volume.data, HU) and np.array_equal(ctdenoise.read("dicom").data, HU)
    assert np.array_equal(voxels("own.nii"), HU + 1024)
    with pytest.raises(ctdenoise.ParameterError, match="slope other than 0"):
        ctdenoise.read("series", rescale=(0, 1))


@pytest.mark.parametrize("offset", [1024, 32768])
def test_ct_stored_with_an_offset_becomes_dicom_in_hu(offset):
    values = HU.astype(int)
    values[:, 20:, 8:] -= 140  # fat
    volume = ctdenoise.read(save_nifti("a.nii", (values + offset).astype("u2")))
    with pytest.warns(ctdenoise.CtdenoiseWarning, match=f"HU . {offset}.*rescale="):
        ctdenoise.write(volume, "dicom")
    ctdenoise.write(volume, "b.nii")
    assert np.array_equal(ctdenoise.read("dicom").data, values) and np.array_equal(voxels("b.nii"), values + offset)
    assert pydicom.dcmread("dicom/00001.dcm").Modality == "CT"


def test_muting_holds_for_one_thread_and_leaves_no_trace():
    entered, release = threading.Event(), threading.Event()

    def quiet():
        with muted_warnings():
            entered.set()
            release.wait()
            warnings.warn("muted", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught:
        before, thread = list(warnings.filters), threading.Thread(target=quiet)
        with muted_warnings():
            thread.start()
            entered.wait()
        warnings.warn("heard", stacklevel=1)
        release.set()
        thread.join()
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["heard"]
