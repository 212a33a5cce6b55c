"""Rules of DICOM PS3.3 and PS3.5 that everyday CT does not exercise."""

import gzip
from datetime import UTC, datetime
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from formats.dicom.test_reading import enhanced
from helpers import as_signed, hounsfield, item, save, save_nifti, slices, tool, validation_errors, voxels
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pydicom import uid

import ctdenoise
from ctdenoise import InputError
from ctdenoise.formats.dicom.elements import decimal_string
from ctdenoise.formats.reading import open_image

HU = hounsfield()
CLASSES = {
    "CT": (uid.CTImageStorage, ["AXIAL"]),
    "MR": (uid.MRImageStorage, ["M"]),
    "PT": (uid.PositronEmissionTomographyImageStorage, []),
    "NM": (uid.NuclearMedicineImageStorage, ["STATIC", "EMISSION"]),
    "CR": (uid.ComputedRadiographyImageStorage, []),
    "DX": (uid.DigitalXRayImageStorageForPresentation, [""]),
    "MG": (uid.DigitalMammographyXRayImageStorageForPresentation, [""]),
    "XA": (uid.XRayAngiographicImageStorage, ["SINGLE PLANE"]),
    "US": (uid.UltrasoundImageStorage, []),
    "RTIMAGE": (uid.RTImageStorage, ["PORTAL"]),
}


def image_of(modality, **elements):
    sop_class, kinds = CLASSES[modality]
    (dataset,) = slices(HU[:1], SOPClassUID=sop_class, Modality=modality, ImageType=["ORIGINAL", "PRIMARY", *kinds])
    dataset.update({"WindowCenter": [900, 800], "WindowWidth": [500, 600], "VOILUTFunction": "SIGMOID"})
    dataset.RescaleIntercept = 0
    if modality in ("DX", "MG"):
        dataset.update({"PresentationIntentType": "FOR PRESENTATION", "RescaleType": "US"})
    elif modality not in ("CT", "PT"):
        del dataset.RescaleSlope, dataset.RescaleIntercept
    if modality not in ("CT", "MR", "PT"):
        del dataset.ImagePositionPatient, dataset.ImageOrientationPatient, dataset.FrameOfReferenceUID
        del dataset.PixelSpacing
        dataset.ImagerPixelSpacing = [0.1, 0.2]
    dataset.update(elements)
    return dataset


def written(folder="out"):
    return pydicom.dcmread(f"{folder}/00001.dcm")


def lookup_table(entries):
    (table,) = item()
    table.add_new("LUTDescriptor", "US", [entries % 2**16, 0, 16])
    table.add_new("LUTData", "OW", np.arange(entries, dtype="<u2").tobytes())
    return [table]


@pytest.mark.parametrize("modality", CLASSES)
def test_every_output_of_every_class_is_valid_and_holds_its_values(run, modality):
    source = save([image_of(modality)])
    run("filter", source, "out", "--residual", "removed", "--noise-map", "map")
    run("filter", source, "signed", "--dtype", "int16")
    for output in ("out", "removed", "map", "signed"):
        assert validation_errors(f"{output}/00001.dcm") <= validation_errors(source / "0.dcm"), output
    before, after, removed, signed = map(ctdenoise.read, (source, "out", "removed", "signed"))
    assert written().SOPClassUID == CLASSES[modality][0] and removed.spacing[1:] == before.spacing[1:]
    assert abs(before.data - after.data - removed.data).max() <= 0.5 + written("removed").RescaleSlope
    np.testing.assert_array_equal(signed.data, after.data)


def test_a_radiograph_that_must_change_its_class_keeps_its_side_and_window(run):
    run("filter", save([image_of("MG", ImageLaterality="L", PatientOrientation=["A", "R"])]), "out", "--dtype", "int16")
    new = written()
    assert new.SOPClassUID == uid.SecondaryCaptureImageStorage
    assert (new.ImageLaterality, list(new.PatientOrientation)) == ("L", ["A", "R"])
    assert (new.WindowCenter, new.WindowWidth, new.VOILUTFunction) == (900, 500, "SIGMOID")


def test_enhanced_input_keeps_its_side(run):
    enhanced(BodyPartExamined="KNEE", Laterality="R")
    run("filter", "series", "out")
    assert written().Laterality == "R" and validation_errors("out/00001.dcm") == set()


@pytest.mark.parametrize("flag", ["+ti", "+tb"])
@pytest.mark.parametrize("entries", [4096, 65536])
def test_lookup_tables_stay_with_the_image_and_leave_the_residual(run, flag, entries):
    tables = {"ModalityLUTSequence": lookup_table(entries), "VOILUTSequence": lookup_table(entries)}
    path = save([image_of("CR", **tables)]) / "0.dcm"
    tool("dcmconv", flag, path, path)
    assert "lookup table is not applied" in run("filter", path, "out", "--residual", "removed").stderr
    for keyword, table in tables.items():
        assert written()[keyword][0] == table[0] and keyword not in written("removed")


def test_a_mapping_of_stored_values_follows_when_they_shift(run):
    save(slices(HU, RealWorldValueMappingSequence=item(RealWorldValueSlope=1, RealWorldValueIntercept=-1024)))
    run("filter", "series", "out")
    run("filter", "series", "shifted", "--dtype", "int16")
    mappings = [written(name).RealWorldValueMappingSequence[0] for name in ("out", "shifted")]
    assert [(each.RealWorldValueSlope, each.RealWorldValueIntercept) for each in mappings] == [(1, -1024), (1, 0)]


def test_an_intercept_without_a_slope_follows_the_stored_values(run):
    run("filter", save(slices(HU, RescaleSlope=None)), "out", "--dtype", "int16", "--strength", 0)
    np.testing.assert_array_equal(ctdenoise.read("out").data, HU)


@settings(max_examples=300)
@given(st.floats(-1e30, 1e30))
@example(9.999999999999998)
@example(-99.99999999999996)
@example(-1.2345678901234567e-100)
def test_decimal_strings_have_at_most_16_bytes(value):
    assert len(decimal_string(value)) <= 16 and float(decimal_string(value)) == pytest.approx(value, rel=1e-8, abs=0)


def test_copied_numbers_are_shortened_and_may_have_empty_values(run):
    datasets = slices(HU)
    for dataset in datasets:
        dataset.add(pydicom.DataElement("SliceLocation", "DS", "-99.999999999999964", validation_mode=0))
        dataset.FocalSpots = ["", "1.2"]
    run("filter", save(datasets), "out")
    assert written().get_item("SliceLocation").value == b"-100" and written().get_item("FocalSpots").value == b"\\1.2"


@pytest.mark.parametrize(("declared", "nearest"), [([0], 1), ([0, 3], 4)])
def test_no_voxel_is_clipped_onto_the_padding(run, declared, nearest):
    values = np.maximum(HU - 100, -1015)
    values[:, :2] = -1024
    datasets = slices(values)
    for dataset in datasets:
        for keyword, value in zip(("PixelPaddingValue", "PixelPaddingRangeLimit"), declared, strict=False):
            dataset.add_new(keyword, "US", value)
    run("simulate-lowdose", save(datasets), "out", "--model", "gaussian", "--noise", 40, "--seed", 1)
    stored = written().pixel_array
    assert not stored[:2].any() and stored[2:].min() == nearest and written().PixelPaddingValue == 0


def test_a_voxel_that_would_round_onto_the_padding_goes_to_its_own_side():
    datasets = as_signed(slices(HU[:1, :1, :5]), HU[:1, :1, :5])
    datasets[0].add_new("PixelPaddingValue", "SS", -7)
    ctdenoise.write(ctdenoise.read(save(datasets)).with_data([[-8.2, -7.3, -7, -6.8, 3]]), "out")
    assert written().pixel_array.tolist() == [[-8, -8, -7, -6, 3]]


def test_a_padding_range_under_a_fractional_slope_is_unchanged(run):
    values = HU.copy()
    values[:, :2] = np.arange(48) - 1900
    datasets = as_signed(slices(HU), values)
    for dataset in datasets:
        dataset.RescaleSlope, dataset.RescaleIntercept = 0.3, 7.7
        dataset.add_new("PixelPaddingValue", "SS", -1900)
        dataset.add_new("PixelPaddingRangeLimit", "SS", -1853)
    run("filter", save(datasets), "out")
    np.testing.assert_array_equal(written().pixel_array[:2], values[0, :2])


def test_single_rows_may_have_no_row_spacing_and_keep_their_padding(run):
    values = hounsfield((20, 1, 48))
    values[:3, :, :20] = -1111
    datasets = as_signed(slices(values, PixelSpacing=[0, 0.75]), values)
    for dataset in datasets:
        dataset.add_new("PixelPaddingValue", "SS", -1111)
    volume = ctdenoise.read(save(datasets))
    assert volume.spacing[::2] == (2, 0.75) and not volume.warnings
    run("filter", "series", "out.nii", "--method", "gaussian")
    np.testing.assert_array_equal(voxels("out.nii") == -1111, values == -1111)


def test_the_aspect_ratio_shapes_a_pixel_of_unknown_size(run):
    source = save([image_of("DX", ImagerPixelSpacing=None, PixelAspectRatio=[6, 5])])
    assert ctdenoise.read(source).spacing[1:] == (1.2, 1)
    run("filter", source, "out", "--dtype", "int16")
    assert list(written().PixelAspectRatio) == [6, 5] and "PixelSpacing" not in written()
    run("filter", source, "sized", "--spacing", "0.2,0.3,1")
    assert list(written("sized").PixelSpacing) == [0.3, 0.2] and "PixelAspectRatio" not in written("sized")


def test_spacing_overrides_a_malformed_one():
    with pytest.raises(InputError, match="malformed PixelSpacing"):
        ctdenoise.read(save(slices(HU, PixelSpacing=0.5)))
    assert ctdenoise.read("series", spacing=(2, 0.5, 0.5)).spacing == (2, 0.5, 0.5)


def test_a_radiograph_gets_no_orientation_in_nifti_and_still_aligns(run):
    run("filter", save([image_of("DX")]), "out.nii")
    header = nibabel.load("out.nii").header
    assert header["qform_code"] == header["sform_code"] == 0 and header.get_zooms()[:2] == pytest.approx((0.2, 0.1))
    run("evaluate", "out.nii", "--reference", "series")
    mask = (HU[:1] > 0).astype("u1")
    run("filter", "series", "masked.nii", "--mask", save_nifti("mask.nii", mask, np.diag([0.2, 0.1, 5, 1])))
    np.testing.assert_array_equal(voxels("masked.nii")[mask == 0], HU[:1][mask == 0] + 1024)


@pytest.mark.parametrize(("unit", "is_ct"), [(None, True), ("HU", True), ("US", True), ("Z_EFF", False)])
def test_ct_is_in_hounsfield_units_unless_it_names_others(run, unit, is_ct):
    with open_image(save(slices(HU, RescaleType=unit))) as source:
        assert source.is_ct == is_ct
    run("filter", "series", "out")
    assert written().SOPClassUID == uid.CTImageStorage and (written().RescaleType or None) == unit


def test_a_class_whose_uid_only_begins_like_a_screenshots_is_a_scan():
    assert uid.VLMicroscopicImageStorage.startswith(uid.SecondaryCaptureImageStorage)
    volume = ctdenoise.read(save(slices(HU[:1], SOPClassUID=uid.VLMicroscopicImageStorage)))
    np.testing.assert_array_equal(volume.data, HU[:1])


def test_a_mosaic_is_refused():
    with pytest.raises(InputError, match=r"mosaic.*dcm2niix"):
        ctdenoise.read(save([image_of("MR", ImageType=["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"])]))


def test_frames_in_time_are_not_taken_for_depth_silently(run):
    save([image_of("XA", NumberOfFrames=6, FrameTime=33, PixelData=(HU + 1024).astype("<u2").tobytes())])
    assert "0.dcm does not give its voxel size" in run("filter", "series", "out.nii", status=3).stderr
    assert "--dims 2" in run("filter", "series", "out.nii", "--spacing", "1,1,1").stderr


@pytest.mark.parametrize("program", ["dcmcjpeg", "dcmcjpls", "dcmcrle"])
def test_compressed_12_bit_values_get_their_sign_and_lose_their_overlay(program):
    datasets = as_signed(slices(HU), (HU & 0x0FFF) | 0x5000)
    for dataset in datasets:
        dataset.BitsStored, dataset.HighBit = 12, 11
    for path in save(datasets).iterdir():
        tool(program, path, path)
    np.testing.assert_array_equal(ctdenoise.read("series").data, HU)


def test_compressed_bits_at_the_top_are_refused():
    (dataset,) = slices(HU[:1])
    dataset.compress(uid.RLELossless)
    dataset.HighBit = 15
    with pytest.raises(InputError, match="HighBit 15"):
        ctdenoise.read(save([dataset]))


def test_deflated_pixels_must_match_their_header():
    (dataset,) = slices(HU[:1], Columns=40)
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    with pytest.raises(InputError, match="header describes"):
        ctdenoise.read(save([dataset]))


def test_one_gzipped_dicom_file_is_read():
    Path("a.dcm.gz").write_bytes(gzip.compress((save(slices(HU)) / "0.dcm").read_bytes()))
    np.testing.assert_array_equal(ctdenoise.read("a.dcm.gz").data, HU[:1])


@pytest.mark.parametrize("said", [None, "00"])
def test_lossy_jpeg_2000_is_recorded_unless_the_source_denies_it(run, said):
    dataset = image_of("DX")
    dataset.compress(uid.JPEG2000, j2k_cr=[4])
    dataset.LossyImageCompression = said
    run("filter", save([dataset]), "out")
    assert written().LossyImageCompression == (said or "01")
    if not said:
        assert written().LossyImageCompressionMethod == "ISO_15444_1"
        assert written().LossyImageCompressionRatio == pytest.approx(32 * 48 * 2 / len(dataset.PixelData), rel=0.05)


def test_the_creation_time_is_in_the_headers_zone_and_no_authorisation_is_inherited(run):
    start = datetime.now(UTC).replace(microsecond=0)
    run("filter", save(slices(HU, TimezoneOffsetFromUTC="+0545", SOPInstanceStatus="AO")), "out")
    new = written()
    made = datetime.strptime(f"{new.InstanceCreationDate}{new.InstanceCreationTime}+0545", "%Y%m%d%H%M%S%z")
    assert start <= made <= datetime.now(UTC) and "SOPInstanceStatus" not in new


@pytest.mark.filterwarnings("ignore")
def test_a_hash_is_not_written_as_a_referenced_uid(run):
    run("filter", save([image_of("CT", SOPInstanceUID="9f3ab2c0")]), "out")
    assert "SourceImageSequence" not in written()


def test_several_values_are_joined_as_dicom_joins_them(report):
    save(slices(HU, ConvolutionKernel=["I30f", "3"], SeriesDescription=["Thorax", "1.0"]))
    assert report("info", "series")["series"][0]["kernel"] == "I30f\\3"
    report("filter", "series", "out")
    assert written().SeriesDescription == "Thorax 1.0 denoised hdcs"


@pytest.mark.parametrize(
    ("code", "meaning", "character_set", "is_ct"),
    [
        ("[hnsf'U]", "", "", True),
        ("hnsf’U", "", ["ISO 2022 IR 100", "ISO 2022 IR 126"], True),
        ("hnsf’U".encode(), "", "ISO_IR 100", True),
        ("[HNSF'U]", "", "", True),
        ("1", "Hounsfield Unit", "", True),
        ("129321", "Modified Hounsfield Unit", "", False),
        ("[hnsf'U]/s", "Hounsfield unit per second", "", False),
    ],
)
def test_hounsfield_units_are_known_in_any_spelling(code, meaning, character_set, is_ct):
    unit = item(CodeValue=code, CodeMeaning=meaning)
    mapping = item(MeasurementUnitsCodeSequence=unit, RealWorldValueSlope=1, RealWorldValueIntercept=-1024)
    with open_image(
        save(slices(HU, SpecificCharacterSet=character_set, RealWorldValueMappingSequence=mapping))
    ) as scan:
        assert (scan.is_ct, not scan.header.warnings) == (is_ct, is_ct)


@pytest.mark.parametrize("flag", ["+ti", "+tb"])
def test_a_mammograms_lookup_table_is_refitted_to_another_type_and_shows_the_same(run, flag):
    table = lookup_table(4096)
    table[0].LUTDescriptor, table[0].LUTData = [4096, 0, 12], np.sqrt(np.arange(4096) * 4095).astype("<u2").tobytes()
    path = save([image_of("MG", VOILUTSequence=table)]) / "0.dcm"
    tool("dcmconv", flag, path, path)
    run("filter", path, "out", "--dtype", "int16", "--strength", 0)
    assert validation_errors("out/00001.dcm") <= validation_errors(path)
    descriptor = written().VOILUTSequence[0]["LUTDescriptor"]
    assert (descriptor.VR, list(descriptor.value)) == ("SS", [4096, 0, 16])
    shown = [
        list(map(int, tool("dcm2pnm", "+Wl", 1, "+opb", each).stdout.split()[1:])) for each in (path, "out/00001.dcm")
    ]
    assert shown[1] == pytest.approx(shown[0], abs=1) and len(set(shown[0])) > 20


@pytest.mark.parametrize("modality", ["CT", "MG", "DX", "CR", "XA"])
def test_a_simulated_low_dose_claims_none_of_the_sources_dose(run, modality):
    dose = {"XRayTubeCurrentInmA": 777.0, "ExposureInmAs": 777.0, "CTDIvol": 777.0}
    acquisition = item(CTExposureSequence=item(**dose, ExposureModulationType="NONE"))
    own = {
        "CT": {
            "MultienergyCTAcquisitionSequence": acquisition,
            "CTAdditionalXRaySourceSequence": item(KVP=140, **dose),
        },
        "MG": {"OrganDose": 777, "EntranceDoseInmGy": 777, "RelativeXRayExposure": 777},
        "DX": {"ImageAndFluoroscopyAreaDoseProduct": 777, "ExposureIndex": 777, "ExposureInuAs": 777},
        "CR": {"Sensitivity": 777},
        "XA": {"ExposureTime": 5},
    }[modality]
    source = save([image_of(modality, Exposure=777, XRayTubeCurrent=777, **own)])
    run("simulate-lowdose", source, "low", "--model", "gaussian", "--noise", 10)
    run("filter", source, "out")
    left, kept = ([each.keyword for each in written(name).iterall() if each.value == 777] for name in ("low", "out"))
    assert left == [] and len(kept) == sum(each.value == 777 for each in pydicom.dcmread(source / "0.dcm").iterall())
    assert validation_errors("low/00001.dcm") <= validation_errors(source / "0.dcm")
