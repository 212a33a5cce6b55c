"""What the NRRD format allows beyond what common writers use. SimpleITK and Teem's unu are the judges."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from helpers import hounsfield, save, slices, tool

import ctdenoise
from ctdenoise import InputError

HU = hounsfield()
START = ["type: short", "dimension: 3", "sizes: 48 32 6", "endian: little", "encoding: raw"]
GRID = ["space directions: (0,0.5,0) (-0.6,0,0) (0,0,2)", "space origin: (10,20,30)"]
DATA = HU.tobytes()
GZIPPED = [*START[:-1], "encoding: gzip", "space: RAS", *GRID]

# The header's lines, and what follows them.
SPELLINGS = {
    "capitals": ([line.upper() for line in (*START, "space: ras", *GRID, "byte skip: 16")], bytes(16) + DATA),
    "names in one word": (
        [*START, "Space: LAS", *(line.replace(" ", "", 1) for line in GRID), "LineSkip: 1", "byteskip: 2"],
        b"a line\n.." + DATA,
    ),
    "a space in words": ([*START, "space: Right Anterior Superior", *GRID], DATA),
    "blanks in vectors": (
        [*START, "space: RAS", *(line.replace(",", " , ").replace("(", "( ") for line in GRID)],
        DATA,
    ),
    "centres": ([*START, "Spacings: 1 2 3", "AxisMins: 4 5 6", "Centers: Node CELL node"], DATA),
    "a gzipped tail": ([*GZIPPED, "byte skip: -1"], gzip.compress(bytes(352) + DATA)),
    "a skip in gzip": ([*GZIPPED, "Byte Skip: 352"], gzip.compress(bytes(352) + DATA)),
}


def nrrd_file(lines, data=DATA):
    Path("a.nrrd").write_bytes("\n".join(["NRRD0005", *lines, "\n"]).encode() + data)
    return "a.nrrd"


def affine_by_simpleitk(name):
    image = sitk.ReadImage(name)
    return np.c_[np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing(), image.GetOrigin()]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_is_read_and_written_where_simpleitk_puts_it(spelling):
    volume = ctdenoise.read(nrrd_file(*SPELLINGS[spelling]))
    np.testing.assert_array_equal(volume.data, HU)
    assert volume.affine[:3] == pytest.approx(affine_by_simpleitk("a.nrrd"))
    ctdenoise.write(volume, "b.nrrd", dtype="float32")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage("b.nrrd")), HU)
    assert affine_by_simpleitk("b.nrrd") == pytest.approx(volume.affine[:3])


@pytest.mark.parametrize("output", ["b.nrrd", "b.nhdr"])
@pytest.mark.parametrize("spelling", [*SPELLINGS, "from DICOM"])
def test_teem_reads_our_output(spelling, output):
    volume = ctdenoise.read(nrrd_file(*SPELLINGS[spelling]) if spelling in SPELLINGS else save(slices(HU)))
    ctdenoise.write(volume, output)
    tool("teem-unu", "save", "-i", output, "-f", "nrrd", "-e", "raw", "-en", "little", "-o", "teem.nrrd")
    assert Path("teem.nrrd").read_bytes().endswith(DATA)
    assert affine_by_simpleitk("teem.nrrd") == pytest.approx(volume.affine[:3])


def test_a_gzipped_tail_that_is_too_short_is_refused():
    with pytest.raises(InputError, match="truncated"):
        ctdenoise.read(nrrd_file([*GZIPPED, "byte skip: -1"], gzip.compress(DATA[2:])))


@pytest.mark.parametrize("line", ["#", "a:=b", "x"])
def test_a_header_of_endless_short_lines_is_refused_by_their_number(line):
    with pytest.raises(InputError, match="no end"):
        ctdenoise.read(nrrd_file([*START, *[line] * 70_000]))
