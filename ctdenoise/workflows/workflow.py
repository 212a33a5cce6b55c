"""What every command's work shares: its inputs, outputs, threads, clock and report."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

from ctdenoise.report.document import Report, ReportOutput, claim_text, new_report
from ctdenoise.report.types import ReportContent
from ctdenoise.system.paths import PathLike
from ctdenoise.system.resources import Workers
from ctdenoise.system.staging import StagedOutputs
from ctdenoise.system.stopwatch import Stopwatch
from ctdenoise.workflows.inputs import InputOpener, ReadKeywords

# Told the share of the work that is done, from 0 to 1.
Progress = Callable[[float], None]


class SharedKeywords(ReadKeywords, total=False):
    """The keywords that all commands take."""

    report: PathLike | bool
    threads: int | None
    force: bool
    progress: Progress | None


def split_shared(given: Mapping[str, Any]) -> tuple[SharedKeywords, dict[str, Any]]:
    """The shared keywords, and the rest."""
    rest = {name: value for name, value in given.items() if name not in SharedKeywords.__annotations__}
    return cast(SharedKeywords, {name: value for name, value in given.items() if name not in rest}), rest


class Workflow(ExitStack):
    """Its outputs appear when the `with` block ends without a fault."""

    def __init__(self, command: str, shared: SharedKeywords, *phases: str) -> None:
        super().__init__()
        if unknown := split_shared(shared)[1]:
            raise TypeError(f"{command} got an unexpected keyword argument {next(iter(unknown))!r}")
        self._command, self._shared = command, shared
        self.watch = Stopwatch(*phases)
        self.workers = self.enter_context(Workers(shared.get("threads")))
        self.outputs = self.enter_context(StagedOutputs(shared.get("force", False)))
        self.inputs = self.enter_context(InputOpener(self.outputs, shared))

    def advance(self, share: float) -> None:
        if progress := self._shared.get("progress"):
            progress(min(1.0, share))

    def claim_text(self, name: PathLike | None) -> Path | None:
        return claim_text(self.outputs, Path(name)) if name else None

    def claim_report(self, beside: PathLike | None = None, by_default: bool = False) -> None:
        """Before the long work, so that a refusal comes early."""
        self._report = ReportOutput(self.outputs, self._shared.get("report", by_default), beside)

    def finish(self, content: ReportContent) -> Report:
        """Write the report, with the inputs' warnings first, and return it as a plain dictionary."""
        warnings = list(dict.fromkeys([*self.inputs.warnings, *content["warnings"]]))
        threads = content.get("threads", self.workers.count)
        ending = {"warnings": warnings, "threads": threads, "seconds": self.watch.report()}
        own = {key: value for key, value in content.items() if key not in ending}
        return self._report.write(new_report(self._command, own | ending))
