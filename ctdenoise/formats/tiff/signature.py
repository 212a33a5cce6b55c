"""Tell TIFF files, and those that ctdenoise wrote, without tifffile."""

from pathlib import Path

from ctdenoise.formats.tree import START_BYTES

FORMAT_NAME = "tiff"
SOFTWARE = "ctdenoise"
OME_SUFFIXES = (".ome.tif", ".ome.tiff")
MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_ctdenoise_output(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2 * START_BYTES)
    return start.startswith(MAGICS) and f"{SOFTWARE}\0".encode() in start
