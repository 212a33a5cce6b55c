"""Find the scans of every format in a tree."""

from collections.abc import Callable
from pathlib import Path

from ctdenoise.formats.file_names import format_of_suffix, image_suffix
from ctdenoise.formats.format import FoundScan
from ctdenoise.formats.numbering import numbered_runs
from ctdenoise.formats.registry import ALL_FORMATS
from ctdenoise.formats.tree import walk
from ctdenoise.formats.unsupported import describe_commonest_unsupported, unsupported_by_name


def scans_below(root: Path, is_skipped: Callable[[Path], bool], notes: list[str]) -> list[FoundScan]:
    """`root` may be an archive. What cannot be read counts as a scan, so that its job fails with the cause."""
    scans: list[FoundScan] = []
    if not root.is_dir():
        owner = format_of_suffix(root) if root.is_file() else None
        inside = [scan for scan in owner.find({root.parent: [root]}, []) if scan.path == root] if owner else []
        return inside or [FoundScan(root)]
    tree = dict(walk(root, is_skipped, lambda fault: scans.append(FoundScan(Path(fault.filename)))))
    owners = {path: format_of_suffix(path) if image_suffix(path) else None for paths in tree.values() for path in paths}
    pictures: list[FoundScan] = []
    for format in ALL_FORMATS:
        own = {folder: [path for path in paths if owners[path] in (None, format)] for folder, paths in tree.items()}
        (pictures if format.is_picture else scans).extend(format.find(own, notes))
    if len(pictures) > len(scans) > 0:
        notes.append(
            f"Pictures were taken for previews of the other scans, and left out: {len(pictures)}, such as "
            f"{pictures[0].path}. If they are scans, name them or their folder as inputs."
        )
    taken = set() if scans else {scan.path for scan in pictures}
    own_files = {folder: [path for path in paths if path in taken] for folder, paths in tree.items()}
    if numbered := [folder for folder, paths in own_files.items() if numbered_runs(paths, Path.is_file)]:
        notes.append(
            f"Numbered pictures, as in {numbered[0]}, are taken as separate images. If they are the slices of a "
            "volume, give their folder to `ctdenoise filter`, or list it in a manifest."
        )
    if unread := [path for path in owners if (kind := unsupported_by_name(path)) and kind.is_volume]:
        notes.append(
            f"Files in formats that are not read were left out: {len(unread)}. {describe_commonest_unsupported(unread)}"
        )
    return scans or pictures
