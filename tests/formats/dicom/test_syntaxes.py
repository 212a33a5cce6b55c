"""Every compressed transfer syntax that is read, in each type of pixel that it can hold."""

from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from helpers import save, slices, tool
from pydicom import uid

import ctdenoise

# The bits that are allocated and stored, and whether they are signed.
BYTES, TWELVE, SIGNED_TWELVE = (8, 8, False), (16, 12, False), (16, 12, True)
KINDS = [BYTES, (8, 8, True), (16, 8, False), TWELVE, SIGNED_TWELVE, (16, 16, False), (16, 16, True)]


def image(allocated, stored, is_signed):
    """A slope with noise, from the lowest value to the highest, and its dataset."""
    ramp = np.linspace(0, 1, 33 * 47).reshape(33, 47) + np.random.default_rng(0).normal(0, 0.01, (33, 47))
    values = np.rint(ramp.clip(0, 1) * (2**stored - 1)) - (2 ** (stored - 1) if is_signed else 0)
    values = values.astype(f"<{'i' if is_signed else 'u'}{allocated // 8}")
    about = {"BitsAllocated": allocated, "BitsStored": stored, "HighBit": stored - 1, "RescaleIntercept": 0}
    (dataset,) = slices(np.zeros((1, 33, 47)), **about, PixelRepresentation=int(is_signed), PixelData=values.tobytes())
    return values, dataset


def read(path):
    return ctdenoise.read(path).data[0]


def read_encapsulated(dataset, syntax, code):
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(code)], fragments_per_frame=3)
    return read(save([dataset]))


def by_dcmtk(dataset, syntax, *command):
    tool(*command, save([dataset]) / "0.dcm", "packed.dcm")
    assert pydicom.dcmread("packed.dcm").file_meta.TransferSyntaxUID == syntax
    return "packed.dcm"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("syntax", "command"),
    [
        (uid.JPEGLosslessSV1, ["dcmcjpeg", "+e1"]),
        (uid.JPEGLossless, ["dcmcjpeg", "+el", "+sv", 6]),
        (uid.JPEGLSLossless, ["dcmcjpls"]),
        (uid.RLELossless, ["dcmcrle"]),
    ],
)
def test_lossless_syntaxes_are_exact_and_quiet(syntax, command, kind, capfd):
    values, dataset = image(*kind)
    np.testing.assert_array_equal(read(by_dcmtk(dataset, syntax, *command)), values)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("predictor", range(1, 8))
def test_each_predictor_of_lossless_jpeg_with_a_point_transform(predictor):
    values, dataset = image(*TWELVE)
    packed = by_dcmtk(dataset, uid.JPEGLossless, "dcmcjpeg", "+el", "+sv", predictor, "+pt", 2)
    np.testing.assert_array_equal(read(packed), values >> 2 << 2)


def test_run_lengths_of_32_bits():
    values, dataset = image(32, 32, True)
    np.testing.assert_array_equal(read(by_dcmtk(dataset, uid.RLELossless, "dcmcrle")), values)


@pytest.mark.parametrize(
    ("syntax", "kind", "command", "unpacker"),
    [
        (uid.JPEGBaseline8Bit, BYTES, ["dcmcjpeg", "+eb"], "dcmdjpeg"),
        (uid.JPEGExtended12Bit, BYTES, ["dcmcjpeg", "+ee", "+be"], "dcmdjpeg"),
        (uid.JPEGExtended12Bit, TWELVE, ["dcmcjpeg", "+ee"], "dcmdjpeg"),
        (uid.JPEGExtended12Bit, SIGNED_TWELVE, ["dcmcjpeg", "+ee"], "dcmdjpeg"),
        (uid.JPEGLSNearLossless, BYTES, ["dcmcjpls", "+en"], "dcmdjpls"),
        (uid.JPEGLSNearLossless, TWELVE, ["dcmcjpls", "+en"], "dcmdjpls"),
    ],
)
def test_lossy_syntaxes_give_what_dcmtk_decodes(syntax, kind, command, unpacker):
    packed = by_dcmtk(image(*kind)[1], syntax, *command)
    tool(unpacker, packed, "plain.dcm")
    assert read(packed) == pytest.approx(read("plain.dcm"), abs=1)  # JPEG leaves a decoder that much


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("syntax", [uid.JPEG2000Lossless, uid.JPEG2000])
def test_jpeg_2000(syntax, kind):
    values, dataset = image(*kind)
    dataset.compress(uid.JPEG2000Lossless)
    code = next(pydicom.encaps.generate_frames(dataset.PixelData))
    np.testing.assert_array_equal(read_encapsulated(dataset, syntax, code), values)


@pytest.mark.parametrize("syntax", [uid.JPEG2000Lossless, uid.JPEGLSLossless, uid.JPEGLosslessSV1])
def test_a_stream_that_is_cut_or_unlike_its_header_is_refused(syntax):
    values, dataset = image(*TWELVE)
    code = {
        uid.JPEG2000Lossless: imagecodecs.jpeg2k_encode(values, codecformat="j2k"),
        uid.JPEGLSLossless: imagecodecs.jpegls_encode(values),
        uid.JPEGLosslessSV1: imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=12),
    }[syntax]
    with pytest.raises(ctdenoise.InputError, match="have no end"):
        read_encapsulated(dataset, syntax, code[:-200])
    dataset.Rows, dataset.Columns = dataset.Columns, dataset.Rows
    with pytest.raises(ctdenoise.InputError, match="47 × 33 pixels"):
        read_encapsulated(dataset, syntax, code)


def test_lossy_jpeg_2000_gives_what_pydicom_decodes():
    _, dataset = image(*SIGNED_TWELVE)
    dataset.compress(uid.JPEG2000, j2k_cr=[5])
    np.testing.assert_array_equal(read(save([dataset])), dataset.pixel_array)


@pytest.mark.parametrize("container", ["j2k", "jp2"])
@pytest.mark.parametrize("stored", [12, 16])
def test_the_header_decides_the_sign_where_a_jpeg_2000_stream_has_none(stored, container):
    values, dataset = image(16, stored, True)
    unsigned = values.view("u2") & (2**stored - 1)
    code = imagecodecs.jpeg2k_encode(unsigned, codecformat=container, bitspersample=stored, reversible=True)
    np.testing.assert_array_equal(read_encapsulated(dataset, uid.JPEG2000Lossless, code), values)


@pytest.mark.parametrize("kind", [BYTES, TWELVE, (16, 16, False), (16, 16, True)])
@pytest.mark.parametrize("syntax", [uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K])
def test_high_throughput_jpeg_2000(syntax, kind):
    values, dataset = image(*kind)
    _, stored, is_signed = kind
    unsigned = values.view("u2") if is_signed else values
    start = f"P5 47 33 {2**stored - 1}\n".encode()
    Path("plane.pgm").write_bytes(start + unsigned.astype(unsigned.dtype.newbyteorder(">")).tobytes())
    tool("ojph_compress", "-i", "plane.pgm", "-o", "plane.j2c", "-reversible", "true", "-num_decomps", 2)
    np.testing.assert_array_equal(read_encapsulated(dataset, syntax, Path("plane.j2c").read_bytes()), values)
