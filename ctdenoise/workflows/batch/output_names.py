"""The names of a batch's outputs."""

from pathlib import Path

from ctdenoise.formats.file_names import input_stem
from ctdenoise.formats.format import FoundScan

EXTRA_OUTPUTS = {"residual": ".residual.nii.gz", "noise_map": ".noise-map.nii.gz", "preview": ".png"}


def mirrored_name(scan: FoundScan, base: Path) -> Path:
    """Below the output folder, without a suffix."""
    relative = scan.path.relative_to(base)
    stem = relative.parent / input_stem(scan.path)
    return (relative if scan.path.is_dir() else stem) / scan.part if scan.part else stem


class UniqueNames:
    """Hands out names that differ even in stem and letter case, and of which none lies inside another."""

    def __init__(self, wanted: list[Path]) -> None:
        self._taken = {"summary"}
        self._folders = {str(folder).casefold() for name in wanted for folder in name.parents}

    def take(self, name: Path, is_folder: bool, endings: list[str]) -> Path:
        """`endings` are what the job's other outputs add to the stem."""

        def keys(stem: Path) -> set[str]:
            return {f"{stem}{ending}".casefold() for ending in ("", *endings)}

        candidate, count = name, 1
        while keys(candidate) & self._taken or (is_folder and str(candidate).casefold() in self._folders):
            count += 1
            candidate = name.with_name(f"{name.name}_{count}")
        self._taken |= keys(candidate)
        return candidate
