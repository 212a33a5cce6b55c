"""Denoisers that are not ours: a Python function, or a program that exchanges NIfTI files."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from ctdenoise.errors import CtdenoiseError, InputError, MessageOption, ParameterError
from ctdenoise.formats.align import in_axis_order_of
from ctdenoise.formats.reading import open_image
from ctdenoise.formats.writing import write
from ctdenoise.image.volume import Array, Volume

MOST_STACKED_VOXELS = 256 * 512 * 512  # as in an ordinary scan
_MARGIN_MM, _FEWEST_STACKED_PLANES = 2.0, 4
_PLACEHOLDER = re.compile(r"\{(input|output)\}")
_LAST_LINES, _LAST_BYTES, _LONGEST_NAME = 10, 4000, 40
_SECONDS_TO_END = 2


class OutsideDenoiser:
    def __init__(self, name: str, command: str | None = None) -> None:
        self.name, self.command, self.calls = name, command, 0

    def _run(self, volume: Volume) -> Array:
        raise NotImplementedError

    def _fault(self, cause: str) -> CtdenoiseError:
        return CtdenoiseError(f"The denoiser {self.name!r} {cause}")

    def denoise(self, volume: Volume) -> Array:
        self.calls += 1
        result = self._run(volume)
        if count := result.size - np.count_nonzero(np.isfinite(result)):
            raise self._fault(f"returned NaN or infinity in {count} voxels, and was given none. It must return HU.")
        return result


class FunctionDenoiser(OutsideDenoiser):
    def __init__(self, function: Callable[[Array], Any], name: str = "") -> None:
        named = getattr(function, "func", function)  # of a partial
        super().__init__(name or getattr(named, "__name__", type(named).__name__).strip("<>"))
        self._function = function

    def _run(self, volume: Volume) -> Array:
        returned = self._function(volume.data)
        result = np.asarray(returned)
        if result.shape != volume.data.shape or result.dtype.kind not in "iuf":
            found = f"an array of {result.dtype} in the shape {result.shape}" if result.ndim else repr(returned)
            raise self._fault(f"returned {found}. It must return numbers in the shape it got, {volume.data.shape}.")
        return result


def _end(process: subprocess.Popen[bytes]) -> None:
    """With the processes that it started."""
    if os.name != "posix":
        process.kill()
    else:
        for number in (signal.SIGTERM, signal.SIGKILL):
            with suppress(OSError, subprocess.TimeoutExpired, KeyboardInterrupt):
                os.killpg(process.pid, number)
                process.wait(_SECONDS_TO_END)
    process.wait()


def _last_lines(log: IO[bytes]) -> list[str]:
    log.seek(max(0, log.seek(0, os.SEEK_END) - _LAST_BYTES))
    return list(filter(str.strip, log.read().decode(errors="replace").splitlines()))[-_LAST_LINES:]


class ProgramDenoiser(OutsideDenoiser):
    """The command is split into words before the paths go in, and no shell ever sees it."""

    def __init__(self, command: str) -> None:
        option = MessageOption("command")
        try:
            self._words = shlex.split(command if os.name == "posix" else command.replace("\\", "\\\\"))
        except (AttributeError, ValueError) as fault:
            raise ParameterError(option, f" is {command!r}, which cannot be split into words: {fault}.") from None
        if set(_PLACEHOLDER.findall(command)) != {"input", "output"}:
            raise ParameterError(
                option, f" is {command!r}. It needs both {{input}} and {{output}}, as in 'my_net {{input}} {{output}}'."
            )
        if not shutil.which(self._words[0]):
            raise ParameterError(
                option,
                f" names the program {self._words[0]!r}, which is not found or cannot be run. Give its path. "
                "No shell is used, so put variables, pipes and redirections in a script.",
            )
        name = " ".join(Path(word).name for word in self._words if not _PLACEHOLDER.search(word))
        super().__init__(name if len(name) <= _LONGEST_NAME else f"{name[:19]}…{name[-20:]}", command)
        self._printed: list[str] = []

    def _fault(self, cause: str) -> CtdenoiseError:
        lines = "".join(f"\n  {line}" for line in self._printed)
        return super()._fault(cause + (f" Its last lines were:{lines}" if lines else " It printed nothing."))

    def _execute(self, paths: dict[str, Path]) -> None:
        words = [_PLACEHOLDER.sub(lambda found: str(paths[found[1]]), word) for word in self._words]
        with tempfile.TemporaryFile() as log:
            try:
                process = subprocess.Popen(
                    words, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
                )
            except OSError as fault:
                raise self._fault(f"cannot be started: {fault.strerror}. Name a script's interpreter too.") from None
            try:
                status = process.wait()
            except BaseException:
                _end(process)
                raise
            self._printed = _last_lines(log)
        if status:
            raise self._fault(f"failed with status {status}." if status > 0 else f"was ended by signal {-status}.")

    def _run(self, volume: Volume) -> Array:
        with tempfile.TemporaryDirectory(prefix="ctdenoise-") as folder:
            paths = {role: Path(folder, f"{role}.nii") for role in ("input", "output")}
            write(volume, paths["input"])
            self._execute(paths)
            # Some programs compress whatever name they are given.
            if not (written := sorted(Path(folder).glob("output.nii*"))):
                raise self._fault("wrote no file. It must write NIfTI to the path that stands for {output}.")
            try:
                with open_image(written[0]) as result:
                    if result.header.times > 1:
                        raise InputError(f"It has {result.header.times} time points, and the input has one.")
                    return in_axis_order_of(result, volume._header, "The result", "its input").volume().data
            except InputError as fault:
                raise self._fault(f"wrote a result that cannot be used. {fault}") from None


class StackedRuns:
    """Has many versions of a scan denoised in few calls, as one tall volume.

    A margin of mirrored planes keeps the versions apart. Each is compared with the scan itself in the same place of
    such a stack, so that a denoiser that works in tiles treats both alike.
    """

    def __init__(self, denoiser: OutsideDenoiser, scan: Volume, is_open: Array, versions: int) -> None:
        """`is_open` marks the voxels that are measured. The denoiser sees the scan's own values in the others."""
        self._denoiser, self._scan, self._is_open = denoiser, scan, is_open
        depth, rows, width = scan.data.shape
        margin = int(np.ceil(_MARGIN_MM / scan.spacing[0]))
        most = MOST_STACKED_VOXELS // ((depth + 2 * margin) * rows * width) if depth >= _FEWEST_STACKED_PLANES else 1
        calls = -(-versions // max(1, most))
        self._count = -(-versions // calls)
        margin = margin if self._count > 1 else 0
        self._own = slice(margin, margin + depth)
        self._padded = np.pad(scan.data, ((margin, margin), (0, 0), (0, 0)), "reflect")
        self._plain = self._denoised([]).astype(np.float32)  # a copy, since a function may use its array again

    def _denoised(self, versions: Iterable[Array]) -> Array:
        stack = np.stack([self._padded] * self._count)
        for place, version in zip(stack, versions, strict=False):
            np.copyto(place[self._own], version, where=self._is_open)
        tall = stack.reshape(-1, *stack.shape[2:])
        result = self._denoiser.denoise(Volume(tall, replace(self._scan._header, shape=tall.shape)))
        return result.reshape(stack.shape)[:, self._own]

    def _measured(self, image: Array) -> Array:
        return np.where(self._is_open, image, np.float32("nan"))

    @property
    def plain(self) -> Array:
        """The result for the scan itself."""
        return self._measured(self._plain[0])

    def results(self, versions: Iterator[Array]) -> Iterator[tuple[Array, Array]]:
        """For each version: the result for the scan itself, and its own. Take no more than there are versions."""
        while True:
            for plain, result in zip(self._plain, self._denoised(islice(versions, self._count)), strict=True):
                yield self._measured(plain), self._measured(result)
