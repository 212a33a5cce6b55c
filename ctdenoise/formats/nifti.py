"""NIfTI-1 and NIfTI-2 in one file. nibabel handles the header; extensions and voxels pass as bytes."""

import shutil
import struct
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ctdenoise.errors import SPACING, InputError, ParameterError
from ctdenoise.formats.format import Format, ReadOptions, WriteTarget, suffix_among
from ctdenoise.formats.raw import ByteStream, RawSource, RawWriter
from ctdenoise.formats.tree import GZIP_MAGIC, FileStart
from ctdenoise.formats.warning_filter import muted_warnings
from ctdenoise.image.source import Source, check_size
from ctdenoise.image.volume import Header, Matrix, Spacing, Storage, is_usable_affine, spacing_of, spacing_to_use
from ctdenoise.system.paths import STREAM

_RAS_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
_MOST_EXTENSION_BYTES = 2**26
_UNKNOWN_FRAME, _SCANNER_FRAME = 0, 1
_LINE_END_CHECK = b"\r\n\x1a\n"
_QUATERNION = ("quatern_b", "quatern_c", "quatern_d")


class NiftiOrigin(NamedTuple):
    header: Any
    extensions: bytes  # nibabel would strip their trailing zeros, which binary ones need


def _to_mm(native: Any) -> Matrix:
    return np.diag([_MM_PER_UNIT.get(int(native["xyzt_units"]) & 7, 1.0)] * 3 + [1.0])


def _extensions(stream: ByteStream, start: int, end: int, order: str, notes: list[str]) -> bytes:
    """Each begins with its length. Zeros may fill the space after the last."""
    block, done = stream.read(start, min(end - start, _MOST_EXTENSION_BYTES)), 0
    while len(block) - done >= 16 and (length := struct.unpack_from(f"{order}i", block, done)[0]):
        if not 8 <= length <= len(block) - done:
            notes.append("The NIfTI header's extensions are malformed or too large, and were dropped.")
            return b""
        done += length
    return block[:done]


def _header_class(version: int) -> Any:
    import nibabel

    return nibabel.Nifti1Header if version == 1 else nibabel.Nifti2Header


def version_of(start: bytes, layout: bytes = b"+") -> int | None:
    """`layout` is the magic's middle letter: + for one file, i for a pair."""
    return 1 if start[344:348] == b"n%b1\0" % layout else 2 if start[4:8] == b"n%b2\0" % layout else None


def byte_stream(file: IO[bytes], name: object) -> ByteStream:
    file.seek(0)
    return ByteStream(file, name, is_deflated=file.read(2) == GZIP_MAGIC)


def parse_header(stream: ByteStream, notes: list[str], is_pair: bool = False) -> tuple[NiftiOrigin, int]:
    """Also gives where the voxels begin."""
    start, name = stream.read(0, 544), stream.name
    version = version_of(start, b"i" if is_pair else b"+")
    if version is None and start[128:132] == b"DICM":
        raise InputError(f"{name} is DICOM, which is not read from a pipe. Name its file or folder instead.")
    if version is None:
        raise InputError(f"{name} is not a NIfTI file: its header is missing, cut or damaged. Export it again.")
    kind = _header_class(version)
    size = kind.sizeof_hdr
    if len(start) < size:
        raise stream.truncated()
    if version == 2 and start[8:12] not in (_LINE_END_CHECK, bytes(4)):
        raise InputError(f"{name} was damaged by a transfer in text mode. Copy it again in binary mode.")
    order = "<" if int.from_bytes(start[:4], "little") == size else ">"
    native = kind(start[:size], order, check=False)
    if native["sizeof_hdr"] != size or not abs(float(native["vox_offset"])) < 2**40:
        raise InputError(f"{name} has a damaged NIfTI header (its size or data offset). Export it again.")
    # In one file, the standard reads any offset before the header's end as that end.
    offset = max(int(native["vox_offset"]), 0 if is_pair else size + 4)
    end = stream.most_bytes if is_pair else offset
    has_extensions = start[size : size + 1] not in (b"", b"\0")
    native["magic"] = native.single_magic
    return NiftiOrigin(native, _extensions(stream, size + 4, end, order, notes) if has_extensions else b""), offset


def _shape(native: Any, name: object) -> tuple[int, ...]:
    count = int(native["dim"][0])
    sizes = [int(size) for size in native["dim"][1 : count + 1]]
    if not 1 <= count <= 7:
        raise InputError(f"{name} claims {count} dimensions. The header is damaged: export the file again.")
    check_size(name, *sizes)
    if max(sizes[4:], default=1) > 1:
        raise InputError(
            f"{name} has the dimensions {sizes}: it holds vectors or a table, not a grey image. "
            "Save one component as a 3-D or 4-D image."
        )
    return (*sizes, 1, 1, 1)[:4]


def _dtype(native: Any, name: object) -> np.dtype[Any]:
    with suppress(KeyError):
        dtype = np.dtype(native.get_data_dtype())
        if dtype.kind in "iuf" and dtype.itemsize <= 8:
            return dtype
    raise InputError(
        f"{name} has the NIfTI data type {int(native['datatype'])}, which is colour, complex or unknown. "
        "Save it as grey integers or floats."
    )


def _sform(native: Any) -> Matrix:
    form = np.array(native.get_sform(), float)
    if native["dim"][0] < 3 and not form[:3, 2].any():  # a 2-D image has no third index to map
        normal = np.cross(form[:3, 0], form[:3, 1])
        form[:3, 2] = normal / np.linalg.norm(normal)
    return form


def _qform(native: Any) -> Matrix:
    """nibabel refuses what the reference reader mends."""
    mended, sizes = native.copy(), abs(native["pixdim"])
    mended["pixdim"] = np.where(sizes > 0, sizes, 1)
    mended["pixdim"][0] = -1 if native["pixdim"][0] < 0 else 1
    length = np.linalg.norm([float(native[key]) for key in _QUATERNION])
    for key in _QUATERNION if 1 < length < 1.01 else ():  # a half turn, rounded up
        mended[key] = float(native[key]) / length
    try:
        return np.array(mended.get_qform(), float)
    except ValueError:
        return np.zeros((4, 4))


def _forms(native: Any, shape: tuple[int, ...], is_given: bool, name: object, notes: list[str]) -> dict[str, Matrix]:
    """Those of the sform and the qform that are set and sound, in the file's units."""
    claimed = {
        kind: read(native) for kind, read in (("sform", _sform), ("qform", _qform)) if native[f"{kind}_code"] > 0
    }
    forms = {kind: form for kind, form in claimed.items() if is_usable_affine(form)}
    if claimed and not forms and not is_given and min(shape) > 1:
        raise InputError(f"{name} has no usable voxel size or orientation. Give ", SPACING, " in mm.")
    for kind in sorted(claimed.keys() - forms.keys()):
        notes.append(f"The NIfTI header's {kind} is unusable and was ignored.")
        native[f"{kind}_code"] = _UNKNOWN_FRAME
    return forms


def _rescaled(form: Matrix, spacing: Any) -> Matrix:
    return form @ np.diag([*(np.divide(spacing, spacing_of(form))[::-1]), 1.0])


def _geometry(
    native: Any, shape: tuple[int, ...], given: Spacing | None, name: object, notes: list[str]
) -> tuple[Matrix, Spacing, bool]:
    forms, to_mm = _forms(native, shape, bool(given), name, notes), _to_mm(native)
    found = abs(native["pixdim"][3:0:-1].astype(float)) * to_mm[0, 0]
    if "sform" in forms:
        from_sform = spacing_of(to_mm @ forms["sform"])
        lengths = np.linalg.norm((to_mm @ forms["sform"])[:3, 2::-1], axis=0)
        agrees = np.isclose(found, from_sform, 0.01, 0) | np.isclose(found, lengths, 0.01, 0)
        if not given and not all(agrees | (np.array(shape) == 1)):
            notes.append("The NIfTI header's pixdim and sform give different voxel sizes. The sform's is used.")
        found = np.where(np.isclose(found, from_sform, 1e-5, 0), found, from_sform)
    spacing = spacing_to_use(found, given, shape, name, notes)
    if given:
        in_units = np.divide(given, to_mm[0, 0])
        forms = {kind: _rescaled(form, in_units) for kind, form in forms.items()}
        native["pixdim"][1:4] = in_units[::-1]
        if "sform" in forms:
            native["srow_x"], native["srow_y"], native["srow_z"] = forms["sform"][:3]
    form = forms.get("sform", forms.get("qform"))
    if form is None:  # no orientation is implied; these axes are ITK's, so that masks made with it align
        return np.diag([*spacing[::-1], 1.0]), spacing, False
    return _RAS_LPS @ to_mm @ form, spacing, True


def _time_axis(native: Any) -> tuple[float, float]:
    step, first = float(native["pixdim"][4]), float(native["toffset"])
    if not (0 < step < 1e12 and abs(first) < 1e12):
        return 1.0, 0.0
    seconds = _SECONDS_PER_UNIT.get(int(native["xyzt_units"]) & 0x38, 1.0)
    return step * seconds, first * seconds


def nifti_source(
    origin: NiftiOrigin,
    stream: ByteStream,
    offset: int,
    files: tuple[Path, ...],
    given: Spacing | None,
    notes: list[str],
) -> Source:
    native, name = origin.header, stream.name
    with muted_warnings(), np.errstate(all="ignore"):
        (width, rows, depth, times), dtype = _shape(native, name), _dtype(native, name)
        shape = depth, rows, width
        affine, spacing, is_placed = _geometry(native, shape, given, name, notes)
        slope, intercept = float(native["scl_slope"]), float(native["scl_inter"])
    if slope == 0 or not np.isfinite(slope):
        slope, intercept = 1.0, 0.0
    if not np.isfinite(intercept):
        raise InputError(f"{name} has the intercept {intercept} (scl_inter). Mend the header or export it again.")
    if native["bitpix"] not in (0, 8 * dtype.itemsize):
        notes.append(
            f"The NIfTI header's bitpix is {int(native['bitpix'])}, but its type is {dtype.name}, which is used."
        )
    storage = Storage(dtype.newbyteorder("="), slope, intercept)
    grid = shape, spacing, affine, storage, times
    header = Header(*grid, "nifti", _time_axis(native), is_placed=is_placed, warnings=tuple(notes), native=origin)
    return RawSource(header, files, stream, offset, dtype)


def _new_header(header: Header) -> Any:
    sizes = (*header.shape[::-1], header.times)[: 4 if header.times > 1 else 3]
    native: Any = _header_class(1 if max(sizes) < 2**15 else 2)()
    native.set_data_shape(sizes)
    native.set_xyzt_units("mm")
    if header.times > 1:
        native["pixdim"][4], native["toffset"] = header.time_axis
    affine, frame = _RAS_LPS @ header.affine, _SCANNER_FRAME if header.is_placed else _UNKNOWN_FRAME
    native.set_sform(affine, frame)
    # A qform cannot shear. Keep the planes' own axes exact, and stack along their normal.
    normal = np.cross(affine[:3, 0], affine[:3, 1])
    affine[:3, 2] = normal * (normal @ affine[:3, 2]) / (normal @ normal)
    native.set_qform(affine, frame)
    return native


def _writer(file: IO[bytes], header: Header, storage: Storage, gzip: bool, is_difference: bool) -> RawWriter:
    origin = header.native if isinstance(header.native, NiftiOrigin) else NiftiOrigin(_new_header(header), b"")
    native = origin.header.copy()
    native.set_data_dtype(storage.dtype)
    native["scl_slope"], native["scl_inter"] = storage.slope, storage.intercept
    if is_difference:  # the display range and the meaning were those of the source's values
        native["cal_min"] = native["cal_max"] = 0
        native.set_intent("none")
    tail = bytes([bool(origin.extensions), 0, 0, 0]) + origin.extensions + bytes(-len(origin.extensions) % 16)
    native["vox_offset"] = native.sizeof_hdr + len(tail)
    return RawWriter(file, native.binaryblock + tail, native.get_data_dtype(), gzip)


def _copy_pipe(path: Path, file: IO[bytes]) -> None:
    if str(path) != STREAM:
        with path.open("rb") as pipe:
            shutil.copyfileobj(pipe, file)
    elif sys.stdin is None or sys.stdin.isatty():
        raise ParameterError("The input is '-', but nothing is piped in. Pipe a NIfTI file, or name one.")
    else:
        shutil.copyfileobj(sys.stdin.buffer, file)


class Nifti(Format):
    name, title, suffixes = "nifti", "NIfTI", (".nii.gz", ".nii")
    holds_scaling = True

    def recognises(self, file_start: FileStart) -> bool:
        return version_of(file_start.start) is not None

    def open(self, path: Path, read_options: ReadOptions) -> Source:
        is_pipe, notes = str(path) == STREAM or not path.is_file(), list[str]()
        with ExitStack() as on_fault:
            file: Any = on_fault.enter_context(tempfile.TemporaryFile() if is_pipe else path.open("rb"))  # noqa: SIM115
            if is_pipe:
                _copy_pipe(path, file)
            stream = byte_stream(file, "Standard input" if str(path) == STREAM else path)
            origin, offset = parse_header(stream, notes)
            source = nifti_source(origin, stream, offset, () if is_pipe else (path,), read_options.spacing, notes)
            on_fault.pop_all()
        return source

    def writer(self, target: WriteTarget) -> RawWriter:
        file, is_gzipped = (
            target.create() if target.staged else sys.stdout.buffer,
            suffix_among(target.name, [".nii.gz"]),
        )
        return _writer(file, target.source.header, target.storage, bool(is_gzipped), target.is_difference)
