"""What gives MR, PET and SPECT values their meaning and their place."""

import gzip
import io
import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from helpers import hounsfield, save, slices, tool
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
