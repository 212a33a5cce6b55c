"""Carry the sidecars of a NIfTI scan along to its result."""

import hashlib
import json
import shutil
from contextlib import suppress
from pathlib import Path

from ctdenoise.formats.sidecars import SIDECAR_SUFFIXES, sidecar_path, sidecars_of
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.workflows.batch.jobs import Job
from ctdenoise.workflows.batch.stamps import record_path, save_atomically


def _checksum(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


class SidecarCopier:
    """The checksums of the copies are recorded, so that a file that someone else wrote or edited is kept."""

    def __init__(self, job: Job) -> None:
        self._sources, self._record = sidecars_of(Path(job.input)), record_path(job.folder, job.output, ".sidecars")
        self._targets = {suffix: sidecar_path(Path(job.output), suffix) for suffix in SIDECAR_SUFFIXES}
        self._wanted = {suffix: _checksum(path) for suffix, path in self._sources.items()}
        self._copied: dict[str, str] = {}
        with suppress(OSError, ValueError):
            self._copied = json.loads(self._record.read_bytes())

    @property
    def is_current(self) -> bool:
        return self._wanted == self._copied and all(self._targets[suffix].exists() for suffix in self._wanted)

    def copy(self, force: bool) -> None:
        with StagedOutputs(force) as outputs:
            for suffix, target in self._targets.items():
                present, wanted, copied = _checksum(target), self._wanted.get(suffix), self._copied.get(suffix)
                if wanted is None:
                    if copied and present == copied:  # the scan has it no longer
                        target.unlink()
                elif present != wanted and (force or present is None or wanted != copied):
                    shutil.copyfile(self._sources[suffix], outputs.claim(target, force=present == copied))
        if self._wanted != self._copied:
            save_atomically(self._record, json.dumps(self._wanted))
