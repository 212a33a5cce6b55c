"""SEG and RTSTRUCT files whose planes are not the series' own, and the ways in which they are encoded."""

import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
from helpers import AXIAL, hounsfield, item, save, slices
from pydicom import uid
from pydicom.dataset import FileMetaDataset

import ctdenoise
from ctdenoise.formats.reading import open_image, open_segment

SHAPE = (24, 15, 21)
CORNER = np.array([-20.0, 30.0, 100.0])
SERIES = "1.2.3"
DEFLATED_FRAMES = uid.UID("1.2.840.10008.1.2.8.1")
THICK = range(4, 21, 3)


def box(planes):
    flags = np.zeros(SHAPE, bool)
    flags[planes, 3:11, 5:16] = True
    return flags


def series(**options):
    """Of 1 mm cubes, with slices that are 5 mm thick and so overlap."""
    return save(
        slices(hounsfield((24, 15, 40))[..., :21], step=1, PixelSpacing=[1, 1], SeriesInstanceUID=SERIES, **options)
    )


@pytest.fixture(params=["series", "copy.nii"])
def scan(request):
    ctdenoise.write(ctdenoise.read(series()), "copy.nii")
    return request.param


def laid(mask, scan, segment=None):
    with open_image(scan) as source:
        return open_segment(mask, source.header, segment).volume().data != 0


def store(dataset, syntax=uid.ExplicitVRLittleEndian):
    dataset.SOPInstanceUID, dataset.file_meta = uid.generate_uid(), FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.RLELossless if syntax == DEFLATED_FRAMES else syntax
    dataset.save_as("mask.dcm", enforce_file_format=True)
    if syntax == DEFLATED_FRAMES:  # which pydicom 3.0 does not write
        dataset = pydicom.dcmread("mask.dcm")
        dataset.file_meta.TransferSyntaxUID = syntax
        pydicom.dcmwrite("mask.dcm", dataset, implicit_vr=False, little_endian=True, force_encoding=True)
    return "mask.dcm"


def bits(flags):
    return np.packbits(flags, bitorder="little").tobytes()


def segmentation(planes, offsets, orientation=AXIAL, **measures):
    (dataset,) = item(SOPClassUID=uid.SegmentationStorage, Modality="SEG", SegmentationType="BINARY")
    dataset.NumberOfFrames, dataset.Rows, dataset.Columns = planes.shape
    dataset.update({"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0, "PixelData": bits(planes)})
    dataset.ReferencedSeriesSequence = item(SeriesInstanceUID=SERIES)
    dataset.SharedFunctionalGroupsSequence = item(
        PixelMeasuresSequence=item(PixelSpacing=[1, 1], **measures),
        PlaneOrientationSequence=item(ImageOrientationPatient=list(orientation)),
    )
    places = [[f"{value:.3f}" for value in CORNER + offset] for offset in offsets]
    dataset.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=item(ImagePositionPatient=place))[0] for place in places
    ]
    return dataset


def axial_segmentation(heights, **measures):
    return segmentation(box(slice(None))[: len(heights)], [(0, 0, z) for z in heights], **measures)


@pytest.mark.parametrize(
    ("heights", "measures", "planes"),
    [
        (THICK, {"SpacingBetweenSlices": 3, "SliceThickness": 3}, range(3, 21)),
        (THICK, {"SliceThickness": 3}, range(3, 21)),
        (THICK, {}, range(3, 21)),
        ([4, 13], {"SpacingBetweenSlices": 3}, [3, 4, 5, 12, 13, 14]),
        ([7, 12, 17], {"SliceThickness": 5}, range(5, 20)),
        ([4, 5, 9], {"SliceThickness": 5}, [4, 5, 9]),
    ],
)
def test_a_segmentations_planes_are_as_thick_as_it_says(scan, heights, measures, planes):
    np.testing.assert_array_equal(laid(store(axial_segmentation(heights, **measures)), scan), box(list(planes)))


@pytest.mark.parametrize("heights", [[9], [4, 6, 15]])
def test_a_thickness_that_was_copied_from_overlapping_slices_does_not_count(heights):
    np.testing.assert_array_equal(laid(store(axial_segmentation(heights, SliceThickness=5)), series()), box(heights))


@pytest.mark.parametrize("measures", [{"SpacingBetweenSlices": 1}, {"SliceThickness": 5}, {}])
def test_a_coronal_segmentation_of_an_axial_series(scan, measures):
    flags, offsets = box(slice(3, 21)), [(0, y + 0.001, 0) for y in range(3, 11)]
    dataset = segmentation(flags.transpose(1, 0, 2)[3:11], offsets, (1, 0, 0, 0, 0, 1), **measures)
    np.testing.assert_array_equal(laid(store(dataset), scan), flags)


def run_length(data):
    return np.array([1, 64, *[0] * 14], "<u4").tobytes() + imagecodecs.packbits_encode(data)


def deflated(data):
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


# The transfer syntax, the bits of a pixel, and how a frame is encoded.
ENCODINGS = {
    "run length of bits": (uid.RLELossless, 1, lambda plane: run_length(bits(plane))),
    "run length of a byte for each bit": (uid.RLELossless, 1, lambda plane: run_length(plane.tobytes())),
    "run length of bytes": (uid.RLELossless, 8, lambda plane: run_length(plane.tobytes())),
    "deflated bits": (DEFLATED_FRAMES, 1, lambda plane: deflated(bits(plane))),
    "deflated bytes": (DEFLATED_FRAMES, 8, lambda plane: deflated(plane.tobytes())),
    "JPEG 2000": (
        *(uid.JPEG2000Lossless, 1),
        lambda plane: imagecodecs.jpeg2k_encode(plane, codecformat="j2k", bitspersample=1, reversible=True),
    ),
    "JPEG-LS": (uid.JPEGLSLossless, 8, lambda plane: bytes(imagecodecs.jpegls_encode(plane))),
}


def encoded(flags, encoding):
    syntax, depth, encode = ENCODINGS[encoding]
    dataset = segmentation(flags, [(0, 0, z) for z in range(len(flags))], SpacingBetweenSlices=1)
    dataset.update({"BitsAllocated": depth, "BitsStored": depth, "HighBit": depth - 1})
    dataset.PixelData = pydicom.encaps.encapsulate([encode(plane) for plane in flags.astype("u1")])
    return dataset, syntax


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_segmentation_in_compressed_frames(encoding):
    flags = (np.random.default_rng(0).random(SHAPE) > 0.5) & box(slice(2, None))
    flags[:, -1, -1] = True
    np.testing.assert_array_equal(laid(store(*encoded(flags, encoding)), series()), flags)


@pytest.mark.parametrize("encoding", ["run length of bits", "run length of a byte for each bit", "deflated bits"])
def test_frames_that_hold_too_few_bits_are_refused(encoding):
    dataset, syntax = encoded(box(slice(None)), encoding)
    dataset.Rows += 2
    with pytest.raises(ctdenoise.InputError, match="truncated or damaged"):
        laid(store(dataset, syntax), series())


def rectangle(z, points_per_side=1):
    corners = np.array([(4.5, 2.5, z), (15.5, 2.5, z), (15.5, 10.5, z), (4.5, 10.5, z)])
    sides = np.linspace(corners, np.roll(corners, -1, 0), points_per_side, endpoint=False, axis=1)
    return item(ContourGeometricType="CLOSED_PLANAR", ContourData=[f"{v:.4f}" for v in (CORNER + sides).ravel()])[0]


def structure_set(*regions):
    (dataset,) = item(SOPClassUID=uid.RTStructureSetStorage, Modality="RTSTRUCT")
    study = item(RTReferencedSeriesSequence=item(SeriesInstanceUID=SERIES))
    dataset.ReferencedFrameOfReferenceSequence = item(RTReferencedStudySequence=study)
    dataset.StructureSetROISequence = [item(ROINumber=k)[0] for k in range(1, len(regions) + 1)]
    dataset.ROIContourSequence = [
        item(ReferencedROINumber=k, ContourSequence=contours)[0] for k, contours in enumerate(regions, 1)
    ]
    return store(dataset)


@pytest.mark.parametrize("other", [[9], np.add(THICK, 0.3), range(24), np.arange(4, 8, 0.25)])
@pytest.mark.parametrize(("own", "planes"), [(THICK, range(3, 21)), ([2, 3, 4, 9, 10], [2, 3, 4, 9, 10])])
def test_another_regions_planes_do_not_change_this_one(scan, own, planes, other):
    mask = structure_set(list(map(rectangle, own)), list(map(rectangle, other)))
    np.testing.assert_array_equal(laid(mask, scan, 1), box(list(planes)))


def test_scattered_contours_stay_on_their_slices(scan):
    np.testing.assert_array_equal(laid(structure_set(list(map(rectangle, [2, 5, 14]))), scan), box([2, 5, 14]))


def test_a_single_contour_is_as_thick_as_the_slices_that_the_others_show():
    ctdenoise.write(ctdenoise.read(series()), "copy.nii")
    mask = structure_set([rectangle(7)], list(map(rectangle, THICK)))
    np.testing.assert_array_equal(laid(mask, "copy.nii", 1), box([6, 7, 8]))


def test_contours_on_the_wide_steps_of_an_uneven_series_stay_on_their_slices():
    heights = [*range(10), *range(12, 40, 3), 40, 41, 42, 43]
    mask = structure_set(list(map(rectangle, heights[9:20])))
    np.testing.assert_array_equal(laid(mask, series(heights=heights)), box(slice(9, 20)))


@pytest.mark.filterwarnings("ignore:The value for the data element")
def test_a_contour_of_over_64_kb():
    mask = structure_set([rectangle(7, points_per_side=1000)], [rectangle(9)])
    assert pydicom.dcmread(mask).ROIContourSequence[0].ContourSequence[0]["ContourData"].VR == "UN"
    scan = series()
    np.testing.assert_array_equal([laid(mask, scan, 1), laid(mask, scan, 2)], [box(7), box(9)])
