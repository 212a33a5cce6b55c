"""Series as archives, anonymisers and gated scans deliver them, and what their outputs say."""

import copy
import gzip
import json
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from helpers import hounsfield, item, save, save_nifti, slices, tool, validation_errors, voxels
from pydicom import uid

import ctdenoise
from ctdenoise.formats.dicom import archives
from ctdenoise.formats.reading import open_image

HU = hounsfield()


def zipped(folder, name="a.zip", prefix="../../", method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(name, "w", method) as archive:
        archive.writestr("README", "text")
        for path in Path(folder).iterdir():
            archive.writestr(prefix + path.name, path.read_bytes())
    return name


def gzipped(folder):
    for path in list(folder.iterdir()):
        path.with_suffix(".dcm.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    return folder


def directory(folder):
    (index,) = item(FileSetID="")
    index.file_meta = pydicom.dataset.FileMetaDataset(item(MediaStorageSOPClassUID=uid.MediaStorageDirectoryStorage)[0])
    index.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid()
    index.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    index.save_as("DICOMDIR", implicit_vr=False, enforce_file_format=True)
    return "DICOMDIR"


@pytest.mark.parametrize("pack", [zipped, gzipped, directory, lambda folder: zipped(gzipped(folder))])
def test_a_packed_series_is_the_unpacked_one(pack):
    plain = ctdenoise.read(save(slices(HU)))
    volume = ctdenoise.read(pack(Path("series")))
    ctdenoise.write(volume, "out")
    assert np.array_equal(ctdenoise.read("out").data, HU) and np.array_equal(volume.affine, plain.affine)
    assert not Path("../../0.dcm").exists()


def test_a_cut_or_huge_zip_is_refused(monkeypatch):
    whole = Path(zipped(save(slices(HU)))).read_bytes()
    Path("cut.zip").write_bytes(whole[:-100])
    Path("bad.zip").write_bytes(whole[:2000] + bytes(50) + whole[2050:])
    for name in ("cut.zip", "bad.zip"):
        with pytest.raises(ctdenoise.InputError, match="damaged"):
            ctdenoise.read(name)
    monkeypatch.setattr(archives, "MOST_ZIP_BYTES", 1000)
    with pytest.raises(ctdenoise.InputError, match="limit"):
        ctdenoise.read("a.zip")


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_of_any_method_is_read_and_its_damage_is_named(run, method):
    whole = Path(zipped(save(slices(HU)), method=method)).read_bytes()
    assert np.array_equal(ctdenoise.read("a.zip").data, HU)
    Path("a.zip").write_bytes(whole[:1000] + b"\xff" * 50 + whole[1050:])
    assert ".dcm is truncated or damaged" in run("info", "a.zip", status=3).stderr


def test_a_batch_takes_each_series_of_a_zip():
    save(slices(HU, SeriesNumber=3), name="b{}.dcm")
    zipped(save(slices(HU)))
    rows = ctdenoise.batch("a.zip", output_dir="out", dry_run=True)["scans"]
    assert [Path(row["output"]).relative_to(Path.cwd()).as_posix() for row in rows] == [
        "out/a/series-2",
        "out/a/series-3",
    ]


def test_deflated_files_are_not_held():
    datasets = slices(np.zeros((24, 512, 512), int))
    for dataset in datasets:
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    save(datasets)
    tracemalloc.start()
    with open_image("series") as source:
        assert not any(source.read(z, z + 1).any() for z in range(24))
        peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < source.stored_bytes / 2


def test_a_series_uid_for_each_slice():
    datasets = slices(HU)
    for dataset in datasets:
        dataset.SeriesInstanceUID = uid.generate_uid()
    volume = ctdenoise.read(save(datasets))
    ctdenoise.write(volume, "out")
    assert np.array_equal(volume.data, HU) and "series UID" in volume.warnings[0]
    assert len({pydicom.dcmread(path).SeriesInstanceUID for path in Path("out").iterdir()}) == 1


def test_slices_twice_under_new_uids_are_used_once_unless_they_differ():
    datasets = slices(HU)
    twins = copy.deepcopy(datasets[2:4])
    for twin in twins:
        twin.SOPInstanceUID = uid.generate_uid()
    volume = ctdenoise.read(save(datasets + twins))
    assert np.array_equal(volume.data, HU) and "2 duplicate slices" in volume.warnings[0]
    twins[0].PixelData = datasets[0].PixelData
    with pytest.raises(ctdenoise.InputError, match="2 series"):
        ctdenoise.read(save(datasets + twins))


def test_twelve_bit_jpeg_prints_nothing(capfd):
    tool("dcmcjpeg", "+ee", "+q", 100, save(slices(HU[:1])) / "0.dcm", "a.dcm")
    tool("dcmdjpeg", "a.dcm", "b.dcm")
    assert ctdenoise.read("a.dcm").data == pytest.approx(ctdenoise.read("b.dcm").data, abs=1)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(("bits", "is_signed"), [(8, False), (10, False), (12, False), (12, True), (14, True)])
def test_lossless_jpeg_of_fewer_bits_is_exact_and_quiet(capfd, bits, is_signed):
    stored = np.random.default_rng(0).integers(0, 2**bits, HU.shape[1:]).astype("u1" if bits == 8 else "u2")
    about = {"BitsStored": bits, "HighBit": bits - 1, "PixelRepresentation": int(is_signed), "RescaleIntercept": 0}
    (dataset,) = slices(HU[:1], **about)
    dataset.file_meta.TransferSyntaxUID = uid.JPEGLosslessSV1
    code = imagecodecs.jpeg8_encode(stored, lossless=True, predictor=1, bitspersample=bits)
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(code)])
    expected = stored.astype(int) - 2**bits * (is_signed & (stored >= 2 ** (bits - 1)))
    assert np.array_equal(ctdenoise.read(save([dataset])).data[0], expected)
    assert capfd.readouterr().err == ""


def test_gated_phases_are_filtered_together_and_stay_phases(run, report):
    shared = {key: uid.generate_uid() for key in ("SeriesInstanceUID", "StudyInstanceUID", "FrameOfReferenceUID")}
    for k, percent in enumerate((5, 45.5, 100)):
        save(slices(hounsfield(seed=k), NominalPercentageOfCardiacPhase=percent, **shared), name=f"{k}-{{}}.dcm")
    assert "--series all" in run("filter", "series", "out", status=3).stderr
    found = report("filter", "series", "out", "--series", "all")
    Path("first.json").write_text(json.dumps(found))
    run("filter", "series", "last.nii", "--series", "2.3", "--like", "first.json")
    assert found["input"]["shape"] == [48, 32, 6, 3]
    assert np.abs(ctdenoise.read("out", series="1002.all").data[2] - voxels("last.nii")).mean() < 1


def test_time_points_become_dicom_that_others_read():
    data = np.stack([HU, HU + 7])
    ctdenoise.write(ctdenoise.read(save_nifti("a.nii", data)), "out")
    assert np.array_equal(ctdenoise.read("out", series="all").data, data)
    assert not validation_errors("out/00007.dcm")
    tool("dcm2niix", "-o", ".", "-f", "back", "-z", "n", "out")
    assert np.array_equal(np.sort(voxels("back.nii").reshape(2, -1)), np.sort(data.reshape(2, -1)))


def test_info_lists_series_once_with_what_tells_them_apart(run, report):
    facts = {"Manufacturer": "Acme", "KVP": 120, "Exposure": 80, "AcquisitionTime": "093550.5"}
    save(slices(HU, ConvolutionKernel="B30f", SeriesDescription="soft", **facts))
    save(slices(HU, ConvolutionKernel="B70f", SeriesNumber=3), name="b{}.dcm")
    result = run("info", "series")
    assert (result.stdout + result.stderr).count("B30f") == 1 and "soft" in result.stdout
    listed = report("info", "series")["series"][0]
    assert listed.items() >= {"pixel_mm": [0.75, 0.5], "thickness_mm": 5, "tilt_degrees": 0, "time": "09:35:50"}.items()
    assert "soft" not in str(listed)
    image = report("info", "series", "--series", 2)["input"]
    assert image.items() >= {"manufacturer": "Acme", "kernel": "B30f", "kvp": 120, "mas": 80}.items()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize(
    ("names", "text"), [("ISO_IR 13", b"\xd4\xcf\xc0\xde \xc0\xdb\xb3"), ("ISO_IR 192", b"M\xfcller-1")]
)
def test_text_keeps_its_bytes(syntax, names, text):
    marks = {key: "@" * len(text) for key in ("PatientName", "PatientID", "SeriesDescription", "Manufacturer")}
    (dataset,) = slices(
        HU[:1], SpecificCharacterSet=names, ProcedureCodeSequence=item(CodeMeaning="@" * len(text)), **marks
    )
    dataset.file_meta.TransferSyntaxUID = syntax
    path = save([dataset]) / "0.dcm"
    path.write_bytes(path.read_bytes().replace(b"@" * len(text), text))
    ctdenoise.write(ctdenoise.read(path), "out")
    assert Path("out/00001.dcm").read_bytes().count(text) == 5


@pytest.mark.parametrize(("names", "letter"), [("ISO_IR 192", "é"), (["", "ISO 2022 IR 87"], "山")])
def test_a_long_description_is_cut_between_characters(names, letter):
    save(slices(HU[:1], SpecificCharacterSet=names, SeriesDescription="a" + letter * 28))
    ctdenoise.write(ctdenoise.read("series"), "out")
    start, label = pydicom.dcmread("out/00001.dcm").SeriesDescription.split()
    assert set(start) == {"a", letter} and label == "processed"


def test_a_perfusion_map_keeps_its_unit(report, real):
    found = report("filter", real / "dicom/enhanced_ct.dcm", "out", "--residual", "residual", "--method", "gaussian")
    assert found["input"]["unit"] == "ml/100ml/s"
    for name in ("out", "residual"):
        dataset = pydicom.dcmread(f"{name}/00001.dcm")
        (mapping,) = dataset.RealWorldValueMappingSequence
        assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == "ml/100ml/s" and "RCBF" in dataset.ImageType
        assert (mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept) == (
            dataset.RescaleSlope,
            dataset.RescaleIntercept,
        )
        with open_image(name) as source:
            assert not source.is_ct and dataset.RescaleType != "HU"


def test_outputs_of_one_run_share_a_frame_until_voxels_move(run, scan):
    def frame(folder):
        dataset = pydicom.dcmread(next(Path(folder).iterdir()))
        return dataset.StudyInstanceUID, dataset.FrameOfReferenceUID

    run("filter", scan, "a", "--residual", "b", "--noise-map", "c")
    assert frame("a") == frame("b") == frame("c")
    for spacing, is_kept in (((1.5, 0.8, 0.8), True), ((3, 0.8, 0.8), False), ((1.5, 1, 1), False)):
        ctdenoise.write(ctdenoise.read("a", spacing=spacing), "d")
        assert frame("d")[0] == frame("a")[0] and (frame("d")[1] == frame("a")[1]) == is_kept
        shutil.rmtree("d")


def test_history_is_added_to_and_an_embedded_overlay_goes_whole():
    (dataset,) = slices(
        HU[:1], DerivationDescription="Reformatted", ContributingEquipmentSequence=item(Manufacturer="Acme")
    )
    for element, value in ((0x10, 32), (0x11, 48), (0x100, 16), (0x102, 12)):
        dataset.add_new((0x6000, element), "US", value)
    volume = ctdenoise.read(save([dataset]))
    ctdenoise.write(volume, "out")
    out = pydicom.dcmread("out/00001.dcm")
    assert "Reformatted" in out.DerivationDescription and "ctdenoise" in out.DerivationDescription
    assert [each.Manufacturer for each in out.ContributingEquipmentSequence] == ["Acme", "ctdenoise"]
    assert not out.group_dataset(0x6000) and "overlay" in volume.warnings[0]
