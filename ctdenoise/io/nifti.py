"""NIfTI-1 and NIfTI-2 in one file. nibabel handles the header; the voxels stream past it."""

import io
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from ctdenoise.errors import InputError
from ctdenoise.io.raw import GZIP_MAGIC, ByteStream, RawSource, RawWriter
from ctdenoise.source import Source, check_size
from ctdenoise.volume import Header, Matrix, Spacing, Storage, is_usable_affine, settle_spacing, spacing_of

_RAS_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_MOST_EXTENSION_BYTES = 2**26
_SCANNER_FRAME = 1


def _to_mm(native: Any) -> Matrix:
    return np.diag([_MM_PER_UNIT.get(int(native["xyzt_units"]) & 7, 1.0)] * 3 + [1.0])


def _parse(stream: ByteStream, notes: list[str]) -> tuple[Any, int]:
    start, name = stream.read(0, 544), stream.name
    kind: Any = Nifti1Header if start[344:348] == b"n+1\0" else Nifti2Header if start[4:8] == b"n+2\0" else None
    if kind is None:
        raise InputError(
            f"{name} is not a NIfTI file: its header is missing, cut or damaged. "
            "Save it as one .nii or .nii.gz file; .hdr/.img pairs are not read."
        )
    size = kind.sizeof_hdr
    if len(start) < size:
        raise stream.truncated()
    order = "<" if int.from_bytes(start[:4], "little") == size else ">"
    native = kind(start[:size], order, check=False)
    offset = float(native["vox_offset"])
    if native["sizeof_hdr"] != size or not 0 <= offset < 2**40:
        raise InputError(f"{name} has a damaged NIfTI header (its size or data offset). Export it again.")
    # The standard reads an offset inside the header as the header's end.
    offset = max(int(offset), size + 4)
    if start[size : size + 1] not in (b"", b"\0") and size + 4 < offset <= _MOST_EXTENSION_BYTES:
        block = stream.read(size + 4, offset - size - 4)
        try:
            is_swapped = (order == "<") != np.little_endian
            native.extensions = native.exts_klass.from_fileobj(io.BytesIO(block), len(block), is_swapped)
        except Exception:  # nibabel raises whatever the extension's own parser does
            notes.append("The NIfTI header's extensions are malformed and were dropped.")
    return native, offset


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


def _forms(native: Any) -> dict[str, Matrix]:
    """Those of the sform and the qform that are set and sound, in the file's units."""
    forms = {}
    if native["sform_code"] > 0:
        forms["sform"] = native.get_sform()
    if native["qform_code"] > 0:
        mended = native.copy()
        sizes = abs(native["pixdim"])
        mended["pixdim"] = np.where(sizes > 0, sizes, 1)
        mended["pixdim"][0] = -1 if native["pixdim"][0] < 0 else 1
        with suppress(ValueError):
            forms["qform"] = mended.get_qform()
    return {kind: np.array(form, float) for kind, form in forms.items() if is_usable_affine(form)}


def _rescaled(form: Matrix, spacing: Any) -> Matrix:
    return form @ np.diag([*(np.divide(spacing, spacing_of(form))[::-1]), 1.0])


def _geometry(
    native: Any, shape: tuple[int, ...], given: Spacing | None, name: object, notes: list[str]
) -> tuple[Matrix, Spacing, bool]:
    forms, to_mm = _forms(native), _to_mm(native)
    if not forms and (native["sform_code"] > 0 or native["qform_code"] > 0):
        if not given and min(shape) > 1:
            raise InputError(f"{name} has no usable voxel size or orientation. Give --spacing X,Y,Z in mm.")
        notes.append("The NIfTI header's orientation is unusable and was ignored.")
    found = abs(native["pixdim"][3:0:-1].astype(float)) * to_mm[0, 0]
    if "sform" in forms:
        from_sform = spacing_of(to_mm @ forms["sform"])
        lengths = np.linalg.norm((to_mm @ forms["sform"])[:3, 2::-1], axis=0)
        agrees = np.isclose(found, from_sform, 0.01, 0) | np.isclose(found, lengths, 0.01, 0)
        if not given and not all(agrees | (np.array(shape) == 1)):
            notes.append("The NIfTI header's pixdim and sform give different voxel sizes. The sform's is used.")
        found = np.where(np.isclose(found, from_sform, 1e-5, 0), found, from_sform)
    spacing = settle_spacing(found, given, shape, name, notes)
    if given:
        in_units = np.divide(given, to_mm[0, 0])
        forms = {kind: _rescaled(form, in_units) for kind, form in forms.items()}
        native["pixdim"][1:4] = in_units[::-1]
        if "sform" in forms:
            native["srow_x"], native["srow_y"], native["srow_z"] = forms["sform"][:3]
    form = forms.get("sform", forms.get("qform"))
    affine = np.diag([*spacing[::-1], 1.0]) if form is None else to_mm @ form
    return _RAS_LPS @ affine, spacing, form is not None


def open_nifti(file: IO[bytes], name: object, files: tuple[Path, ...], given: Spacing | None) -> Source:
    file.seek(0)
    stream = ByteStream(file, name, is_deflated=file.read(2) == GZIP_MAGIC)
    notes: list[str] = []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        native, offset = _parse(stream, notes)
        (width, rows, depth, times), dtype = _shape(native, name), _dtype(native, name)
        shape = depth, rows, width
        affine, spacing, is_placed = _geometry(native, shape, given, name, notes)
        slope, intercept = float(native["scl_slope"]), float(native["scl_inter"])
    if slope == 0 or not np.isfinite(slope):
        slope, intercept = 1.0, 0.0
    if not np.isfinite(intercept):
        raise InputError(f"{name} has the intercept {intercept} (scl_inter). Mend the header or export it again.")
    storage = Storage(dtype.newbyteorder("="), slope, intercept)
    header = Header(
        shape, spacing, affine, storage, times, "nifti", is_placed=is_placed, warnings=tuple(notes), native=native
    )
    return RawSource(header, files, stream, offset, dtype)


def _new_header(header: Header) -> Any:
    sizes = (*header.shape[::-1], header.times)[: 3 + (header.times > 1)]
    native: Any = (Nifti1Header if max(sizes) < 2**15 else Nifti2Header)()
    native.set_data_shape(sizes)
    native.set_xyzt_units("mm")
    affine = _RAS_LPS @ header.affine
    native.set_sform(affine, _SCANNER_FRAME)
    # A qform cannot shear. Keep the planes' own axes exact, and stack along their normal.
    normal = np.cross(affine[:3, 0], affine[:3, 1])
    affine[:3, 2] = normal * (normal @ affine[:3, 2]) / (normal @ normal)
    native.set_qform(affine, _SCANNER_FRAME)
    return native


def nifti_writer(file: IO[bytes], header: Header, storage: Storage, gzip: bool) -> RawWriter:
    if header.format == "nifti":
        native = header.native.copy()
        native.extensions = native.exts_klass(header.native.extensions)
    else:
        native = _new_header(header)
    native.set_data_dtype(storage.dtype)
    native["scl_slope"], native["scl_inter"] = storage.slope, storage.intercept
    native["vox_offset"] = 0  # nibabel then puts the data right after the extensions
    start = io.BytesIO()
    native.write_to(start)
    return RawWriter(file, start.getvalue().ljust(int(native["vox_offset"]), b"\0"), native.get_data_dtype(), gzip)
