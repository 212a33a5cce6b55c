"""Carry the sidecars of a NIfTI scan along to its result."""

import hashlib
import json
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ctdenoise.errors import InputError
from ctdenoise.formats.sidecars import SIDECAR_SUFFIXES, restated_sidecar, sidecar_content, sidecar_path
from ctdenoise.report.types import ScanFigures
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.stamps import record_path, save_atomically


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class SidecarCopier:
    """The checksums of the copies are recorded, so that a file that someone else wrote or edited is kept."""

    def __init__(self, job: Job, figures: ScanFigures) -> None:
        self._restated = figures.get("new_thickness_mm"), figures.get("new_kernel")
        self._image, self._record = Path(job.input), record_path(job.folder, job.output, ".sidecars")
        self._targets = {suffix: sidecar_path(Path(job.output), suffix) for suffix in SIDECAR_SUFFIXES}
        self._copied: dict[str, str] = {}
        with suppress(OSError, ValueError):
            self._copied = json.loads(self._record.read_bytes())

    @cached_property
    def _contents(self) -> dict[str, bytes]:
        found = {suffix: sidecar_content(self._image, suffix) for suffix in SIDECAR_SUFFIXES}
        found[".json"] = found[".json"] and restated_sidecar(found[".json"], *self._restated)
        return {suffix: content for suffix, content in found.items() if content is not None}

    @cached_property
    def _wanted(self) -> dict[str, str]:
        return {suffix: _checksum(content) for suffix, content in self._contents.items()}

    @property
    def is_current(self) -> bool:
        with suppress(InputError):  # `copy` gives the cause
            return self._wanted == self._copied and all(self._targets[suffix].exists() for suffix in self._wanted)
        return False

    def copy(self, force: bool) -> None:
        with StagedOutputs(force) as outputs:
            for suffix, target in self._targets.items():
                present = _checksum(target.read_bytes()) if target.is_file() else None
                wanted, copied = self._wanted.get(suffix), self._copied.get(suffix)
                if wanted is None:
                    if copied and present == copied:  # the scan has it no longer
                        target.unlink()
                elif present != wanted and (force or present is None or wanted != copied):
                    outputs.claim(target, force=present == copied).write_bytes(self._contents[suffix])
        if self._wanted != self._copied:
            save_atomically(self._record, json.dumps(self._wanted))
