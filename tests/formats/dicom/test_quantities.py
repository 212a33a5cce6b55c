"""What gives MR, PET and SPECT values their meaning and their place."""

import gzip
import io
import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
from helpers import as_signed, hounsfield, item, save, slices, tool, validation_errors, voxels
from pydicom import uid

import ctdenoise

HU = hounsfield()


def converted(folder):
    """By dcm2niix: the values, and the sidecar."""
    Path(f"{folder}-nifti").mkdir()
    tool("dcm2niix", "-o", f"{folder}-nifti", "-f", "a", folder)
    (image,) = Path(f"{folder}-nifti").glob("*.nii")
    return nibabel.load(image).get_fdata(), json.loads(image.with_suffix(".json").read_text())


def written(folder):
    return [pydicom.dcmread(path) for path in sorted(Path(folder).iterdir())]


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
def test_dcm2niix_reads_philips_mr_as_it_reads_the_source(run, syntax):
    about = {"SOPClassUID": uid.MRImageStorage, "Modality": "MR", "Manufacturer": "Philips", "SeriesInstanceUID": "1.2"}
    about |= {
        "ManufacturerModelName": "Achieva",
        "SoftwareVersions": "5.3",
        "RescaleSlope": 2,
        "RescaleIntercept": -100,
    }
    datasets = [
        each for k in range(3) for each in slices(HU + k, **about, TriggerTime=2000 * k, StudyInstanceUID="1.3")
    ]
    for number, dataset in enumerate(datasets):
        dataset.InstanceNumber, dataset.file_meta.TransferSyntaxUID = number + 1, syntax
        block = dataset.private_block(0x2005, "Philips MR Imaging DD 001", create=True)
        for offset, value in {0x0D: 50.0, 0x0E: 0.004, 0xA0: dataset.TriggerTime / 1000, 0x35: 7.0}.items():
            block.add_new(offset, "FL", value)
    source, _ = converted(save(datasets))
    run("filter", "series", "same", "--series", "all", "--strength", 0)
    run("filter", "series", "out", "--series", "all", "--dtype", "int16", "--residual", "removed")
    (same, sidecar), (out, _), (removed, _) = map(converted, ("same", "out", "removed"))

    assert source.shape[3] == 3 and source.mean() == pytest.approx((HU.mean() + 1025 - 50) / 0.004)
    np.testing.assert_array_equal(same, source)
    np.testing.assert_allclose(out + removed, source, atol=0.6 / 0.004)
    assert (sidecar["ManufacturersModelName"], sidecar["SoftwareVersions"]) == ("Achieva", "5.3")
    assert [written(name)[0][0x2005100D].value for name in ("same", "out", "removed")] == [50, 0, 0]
    assert 0x20051035 not in written("same")[0]


def test_a_real_multi_frame_philips_file_keeps_its_scale():
    path = Path(nibabel.__file__).parent / "nicom/tests/data/philips_mprage.dcm.gz"
    if not path.exists():
        pytest.skip("nibabel was installed without its test data")
    dataset = pydicom.dcmread(io.BytesIO(gzip.decompress(path.read_bytes())))
    dataset.NumberOfFrames, dataset.PerFrameFunctionalGroupsSequence = 3, dataset.PerFrameFunctionalGroupsSequence[:3]
    dataset.PixelData = np.full((3, dataset.Rows, dataset.Columns), 100, "<u2").tobytes()
    ctdenoise.write(ctdenoise.read(save([dataset])), "out")
    assert converted("out")[0].mean() == pytest.approx(100 / 0.00026825038)


def spect(step, phases=1, orientation=(0, 0.6, 0.8, 1, 0, 0), kind="RECON TOMO"):
    values = np.concatenate([HU + 1024 + phase for phase in range(phases)])
    (dataset,) = slices(HU[:1], SOPClassUID=uid.NuclearMedicineImageStorage, Modality="NM", RescaleIntercept=0)
    del dataset.ImagePositionPatient, dataset.ImageOrientationPatient
    dataset.update(
        {"ImageType": ["ORIGINAL", "PRIMARY", kind, "EMISSION"], "SpacingBetweenSlices": step, "NumberOfSlices": 6}
        | {"NumberOfFrames": len(values), "PixelData": values.astype("<u2").tobytes()}
        | {"SliceVector": [1, 2, 3, 4, 5, 6] * phases, "TimeSlotVector": [k // 6 + 1 for k in range(len(values))]}
    )
    dataset.DetectorInformationSequence = item(
        ImagePositionPatient=[-28, 30, 100], ImageOrientationPatient=orientation and list(orientation)
    )
    return save([dataset]) / "0.dcm"


@pytest.mark.parametrize("step", [4.5, -4.5])
def test_spect_in_one_file_is_where_simpleitk_puts_it(run, step):
    theirs = SimpleITK.ReadImage(spect(step))
    run("filter", "series", "a.mha", "--strength", 0)
    ours = SimpleITK.ReadImage("a.mha")
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(ours), HU + 1024)
    for index in ((0, 0, 0), (9, 7, 5)):
        assert ours.TransformIndexToPhysicalPoint(index) == pytest.approx(theirs.TransformIndexToPhysicalPoint(index))
    run("filter", "series", "out", "--strength", 0)
    assert written("out")[5].ImagePositionPatient == pytest.approx(theirs.TransformIndexToPhysicalPoint((0, 0, 5)))
    assert validation_errors("out/00006.dcm") == set()


def test_gated_spect_has_phases():
    volume = ctdenoise.read(spect(-4.5, 3, kind="RECON GATED TOMO"), series="all")
    np.testing.assert_array_equal(volume.data, [HU + 1024 + phase for phase in range(3)])
    assert volume.spacing == pytest.approx((4.5, 0.5, 0.75))


def test_spect_without_a_place_keeps_its_step_and_projections_have_none():
    volume = ctdenoise.read(spect(-4.5, orientation=None))
    assert volume.spacing == (4.5, 0.5, 0.75) and "no positions" in volume.warnings[0]
    with pytest.raises(ctdenoise.InputError, match="voxel size"):
        ctdenoise.read(spect(4.5, kind="TOMO"))


def pet(units):
    """Each slice's maximum is stored as 32767."""
    values = np.random.default_rng(0).normal(5000, 1000, HU.shape)
    values[:, 10:16, 10:16] += np.array([0, 0, 0, 60000, 0, 0])[:, None, None]
    slopes = np.round(values.max((1, 2)) / 32767 + 1e-6, 6)
    datasets = slices(HU, SOPClassUID=uid.PositronEmissionTomographyImageStorage, Modality="PT", Units=units)
    for dataset, slope in zip(as_signed(datasets, np.rint(values / slopes[:, None, None])), slopes, strict=True):
        dataset.RescaleSlope = slope
        dataset.private_block(0x7053, "Philips PET Private Group", create=True).add_new(0x00, "DS", "0.00025")
        dataset.private_block(0x0009, "GEMS_PETD_01", create=True).add_new(0x0D, "DT", "20240101120000")
    return save(datasets)


@pytest.mark.parametrize("units", ["CNTS", "BQML"])
def test_pet_gets_a_wider_slope_where_it_would_be_clipped_and_keeps_what_an_suv_needs(report, units):
    options = ["--method", "gaussian", "--sigma", 2, "--keep-noise", 0]
    report("filter", pet(units), "exact.nii", "--dtype", "float32", *options)
    assert "clipped" not in str(report("filter", "series", "out", *options)["warnings"])
    old, new = (np.array([each.RescaleSlope for each in written(name)]) for name in ("series", "out"))
    assert (new > 1.05 * old).any() and (new == old).any()
    for plane, exact in zip(sorted(Path("out").iterdir()), voxels("exact.nii"), strict=True):
        assert SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(plane))[0] == pytest.approx(exact, abs=1.1)
    for dataset, is_kept in zip(written("out"), (new == old) | (units == "CNTS"), strict=True):
        assert dataset[0x0009100D].value == "20240101120000"
        assert dataset[0x70531000].value == 0.00025 if is_kept else 0x70531000 not in dataset


@pytest.mark.parametrize(
    ("value", "name", "dtype", "lost"), [(4000, "out", None, 929), (3075, "out", None, 0), (32769, "a.nii", "i2", 2)]
)
def test_one_clipped_voxel_gets_a_warning_unless_it_is_a_slight_overshoot(recwarn, value, name, dtype, lost):
    volume = ctdenoise.read(save(slices(HU)))
    volume.data[2, 3, 4] = value
    ctdenoise.write(volume, name, dtype=dtype)
    said = [str(each.message) for each in recwarn if "clipped" in str(each.message)]
    assert len(said) == bool(lost) and all(each.startswith("1 of") and f"lost {lost}." in each for each in said)
