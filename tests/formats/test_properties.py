"""Any file ends in the right result or a clear error."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from helpers import hounsfield, save, save_nifti, slices
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import ctdenoise
from ctdenoise import InputError, ParameterError

TARGETS = st.lists(
    st.sampled_from(["", ".nii", ".nii.gz", ".mha", ".mhd", ".nrrd", ".nhdr", ".tif"]), min_size=1, max_size=3
)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from(["u1", "i1", "u2", "i2"]),
    scaling=st.sampled_from([(1, 0), (1, -1024), (0.25, 8.5), (2, 0)]),
    shape=st.tuples(*[st.integers(2, 9)] * 3),
    suffixes=TARGETS,
)
def test_a_chain_of_formats_keeps_each_value_at_its_place(seed, dtype, scaling, shape, suffixes):
    random, affine = np.random.default_rng(seed), np.eye(4)
    affine[:3, :3] = (
        Rotation.random(random_state=seed).as_matrix() * random.uniform(0.3, 4, 3) * random.choice([-1, 1], 3)
    )
    affine[:3, 3] = random.uniform(-300, 300, 3)
    stored = random.integers(max(-3000, np.iinfo(dtype).min), min(3000, np.iinfo(dtype).max), shape).astype(dtype)
    image = nibabel.Nifti1Image(stored.T, affine)
    image.header.set_slope_inter(*scaling)
    with tempfile.TemporaryDirectory() as folder:
        nibabel.save(image, path := f"{folder}/start.nii")
        for k, suffix in enumerate(suffixes):
            ctdenoise.write(ctdenoise.read(path), path := f"{folder}/{k}{suffix}")
        result = ctdenoise.read(path)

    indices = np.vstack([np.indices(result.data.shape).reshape(3, -1)[::-1], np.ones(stored.size)])
    original = (np.linalg.inv(affine) @ np.diag([-1, -1, 1, 1]) @ result.affine @ indices)[:3]
    assert abs(original - np.rint(original)).max() < 2e-3
    x, y, z = np.rint(original).astype(int)
    np.testing.assert_array_equal(result.data.ravel(), stored[z, y, x].astype(float) * scaling[0] + scaling[1])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "header_bytes"),
    [("a.nii", 352), ("a.nii.gz", 300), ("a.mha", 260), ("a.nrrd", 150), ("a.tif", 500), ("series/1.dcm", 950)],
)
def test_damaged_headers_give_a_result_or_an_error_and_nothing_else(name, header_bytes):
    values, source = hounsfield((3, 16, 40)), name.split("/")[0]
    save(slices(values))
    ctdenoise.write(ctdenoise.read(save_nifti("plain.nii", values)), name if source == name else "other.nii")
    whole, outcomes = Path(name).read_bytes(), set()

    @settings(max_examples=200)
    @given(st.integers(0, 10**9), st.sampled_from(["out", "out.nii", "out.mha"]))
    def check(seed, output):
        random, data = np.random.default_rng(seed), bytearray(whole)
        for place in random.integers(0, header_bytes, random.integers(1, 4)):
            data[place] = random.choice([0, 255, random.integers(256)])
        Path(name).write_bytes(data[: random.integers(header_bytes)] if seed % 8 == 0 else data)
        try:
            ctdenoise.filter_file(source, output, force=True, report=False, threads=1)
            outcomes.add("result")
        except (InputError, ParameterError) as fault:
            assert len(str(fault)) > 20
            outcomes.add("error")

    check()
    assert outcomes == {"result", "error"}


def shipped_files():
    roots = Path(pydicom.__file__).parent / "data", Path(nibabel.__file__).parent
    for path in sorted(path for root in roots for path in root.rglob("*") if path.is_file()):
        with path.open("rb") as file:
            if path.name.endswith((".dcm", ".dcm.gz", ".nii", ".nii.gz")) or file.read(132)[128:] == b"DICM":
                yield path


@pytest.mark.filterwarnings("ignore")
def test_every_file_that_pydicom_and_nibabel_ship_filters_or_is_refused():
    filtered = compared = 0
    for path in shipped_files():
        try:
            found = ctdenoise.filter_file(path, "out.nii", force=True, threads=1)
        except InputError as fault:
            assert path.name in str(fault) or path.parent.name in str(fault)
            continue
        filtered += 1
        ours, theirs = ctdenoise.read(path).data, None
        if found["input"]["format"] == "dicom":
            shutil.rmtree("series", ignore_errors=True)
            ctdenoise.filter_file(path, "series", report=False, strength=0)
            np.testing.assert_allclose(
                ctdenoise.read("series/00001.dcm" if len(ours) == 1 else "series").data, ours, rtol=1e-6
            )
            with suppress(Exception):  # pydicom lacks some decoders
                dataset = pydicom.dcmread(path, force=True)
                if "NumberOfFrames" not in dataset and "ModalityLUTSequence" not in dataset:
                    theirs = pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
        else:
            theirs = nibabel.load(path).get_fdata().T
        if theirs is not None:
            compared += 1
            np.testing.assert_allclose(ours.ravel(), theirs.ravel(), rtol=1e-6, atol=1e-6, err_msg=path.name)
    assert filtered > 60 and compared > 50
