"""Every compressed transfer syntax that is read, in each type of pixel that it can hold."""

import io
from pathlib import Path

import imagecodecs
import numpy as np
import openjpeg
import pydicom
import pytest
from helpers import save, slices, tool
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image
from pydicom import uid

import ctdenoise
from ctdenoise.formats.jpeg import decode_jpeg, parse_jpeg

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


def stream_of(kind, values):
    """The syntax, and a stream as deep as the values' type."""
    if kind == "restarts":
        buffer = io.BytesIO()
        Image.fromarray((values >> 4).astype("u1")).save(buffer, "JPEG", quality=100, restart_marker_blocks=2)
        return uid.JPEGBaseline8Bit, buffer.getvalue()
    syntax, encode, options = {
        "lossless": (uid.JPEGLosslessSV1, imagecodecs.jpeg8_encode, {"lossless": True, "bitspersample": 16}),
        "predictor 6": (
            uid.JPEGLossless,
            imagecodecs.jpeg8_encode,
            {"lossless": True, "bitspersample": 16, "predictor": 6},
        ),
        "lossy": (uid.JPEGExtended12Bit, imagecodecs.jpeg8_encode, {"level": 100}),
        "ls": (uid.JPEGLSLossless, imagecodecs.jpegls_encode, {}),
        "2000": (uid.JPEG2000Lossless, imagecodecs.jpeg2k_encode, {"codecformat": "j2k", "reversible": True}),
    }[kind]
    return syntax, bytes(encode(values, **options))


STREAMS = ["lossless", "predictor 6", "lossy", "restarts", "ls", "2000"]


@pytest.mark.parametrize("kind", STREAMS)
def test_a_stream_that_has_lost_data_is_refused_and_padding_after_it_is_not(kind):
    values, dataset = image(*TWELVE)
    syntax, code = stream_of(kind, values)
    whole, middle = read_encapsulated(dataset, syntax, code), len(code) // 2
    for padding in (b"\xff" * 200, b" " * 4000, code[middle:]):
        np.testing.assert_array_equal(read_encapsulated(dataset, syntax, code + padding), whole)
    damaged = [
        code[:middle] + code[middle + len(code) // 3 :],
        code[:-100] + code[-2:],
        code[:middle] + code[middle + 90 :],
    ]
    for each in damaged + [code[:-2] + code[middle:]] * (kind in STREAMS[:3]):
        with pytest.raises(ctdenoise.InputError, match="damaged"):
            read_encapsulated(dataset, syntax, each)


@settings(max_examples=60)
@given(
    st.sampled_from(STREAMS[:4]),
    arrays("u2", array_shapes(min_dims=2, max_dims=2, max_side=40), elements=st.integers(0, 4095)),
)
def test_no_whole_jpeg_is_taken_for_damaged(kind, values):
    code = stream_of(kind, values)[1]
    for spare in (b"", b"\0" * 99, b"\xff\xff"):
        np.testing.assert_array_equal(
            decode_jpeg(parse_jpeg(code[:-2] + spare + code[-2:])), imagecodecs.jpeg8_decode(code)
        )


@pytest.mark.parametrize("kind", ["lossless", "2000"])
def test_padded_frames_in_several_fragments_are_told_apart_without_a_table(kind):
    values, dataset = image(*TWELVE)
    planes = [values, values[::-1].copy(), values // 2]
    codes = [stream_of(kind, plane)[1] + bytes(50) for plane in planes]
    dataset.file_meta.TransferSyntaxUID, dataset.NumberOfFrames = stream_of(kind, values)[0], 3
    dataset.PixelData = pydicom.encaps.encapsulate(codes, fragments_per_frame=2, has_bot=False)
    np.testing.assert_array_equal(ctdenoise.read(save([dataset]), spacing=(1, 1, 1)).data, planes)


@pytest.mark.parametrize("kind", ["lossless", "ls", "2000"])
@pytest.mark.parametrize(("peak", "bits"), [(4095, 12), (5000, 16), (60000, 16)])
def test_a_stream_that_is_deeper_than_its_header_states_is_read_and_written_whole(run, kind, peak, bits):
    values, dataset = image(*TWELVE)
    values[4:8, 4:8], dataset.RescaleIntercept = peak, -1024
    read_encapsulated(dataset, *stream_of(kind, values))
    assert ("need more than the 12 bits" in run("filter", "series", "out", "--strength", 0).stderr) == (bits == 16)
    run("filter", "series", "out.nii", "--strength", 0)
    written = pydicom.dcmread("out/00001.dcm")
    assert written.BitsStored == bits and np.array_equal(written.pixel_array, values)
    np.testing.assert_array_equal(read("out.nii"), values - 1024.0)


@pytest.mark.parametrize("is_signed", [False, True])
def test_jpeg_2000_of_17_bits_is_read_where_its_values_fit_in_16(is_signed):
    values, dataset = image(16, 16, is_signed)
    code = openjpeg.encode(values.astype("i4"), bits_stored=17)
    np.testing.assert_array_equal(read_encapsulated(dataset, uid.JPEG2000Lossless, code), values)
    with pytest.raises(ctdenoise.InputError, match="values of 17 bits"):
        read_encapsulated(dataset, uid.JPEG2000Lossless, openjpeg.encode(values.astype("i4") - 9, bits_stored=17))
