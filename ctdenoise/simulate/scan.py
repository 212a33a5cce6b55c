"""A noisier copy of a whole image: each time point and each evenly spaced run gets its noise by itself."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ctdenoise.engine.preparation import transposed
from ctdenoise.errors import RESCALE, Message, MessageOption
from ctdenoise.image.orientation import view_of
from ctdenoise.image.source import PartSource, Source, in_hounsfield, independent_parts
from ctdenoise.image.volume import Array, Header
from ctdenoise.kernels.projection import SLICES
from ctdenoise.simulate.ct import Scanner
from ctdenoise.simulate.lowdose import VolumeSimulation
from ctdenoise.simulate.noise_request import NoiseRequest
from ctdenoise.system.resources import Workers
from ctdenoise.system.spool import MakeSpool, Spool

_FEWEST_PLANES = 32  # fewer leave too little of an axial plane to project


def long_axis(header: Header) -> int:
    """Which of (z, y, x) runs from the feet to the head; 0 when that is unknown or of no use."""
    return view_of(header, "axial").order[0] if header.shape[0] >= _FEWEST_PLANES else 0


def with_axis_first(source: Source, axis: int, spool: MakeSpool = Spool) -> Source:
    """With `axis` swapped for the first, and NaN for padding. Turning it again gives the first order."""
    return transposed(source, (1, 0, 2) if axis == 1 else (2, 1, 0), spool) if axis else source


_LEAST_WHITENESS = 0.7
_SLAB_VOXELS = 2**21
_PROJECTING_SHARE = 0.8  # of the time that CT noise takes


def working_bytes(header: Header, model: str, workers: Workers) -> int:
    """Of the planes at hand at any time: those that were measured, a group of lanes, and the threads' own."""
    shapes = [header.shape]
    if model == "ct" and (axis := long_axis(header)):
        shapes.append((header.shape[axis], header.shape[0], header.shape[3 - axis]))
    sizes = [
        4 * rows * width * (min(depth, 2 * SLICES) + 8 + 6 * min(depth, workers.count))
        + (Scanner((rows, width), header.spacing[1:], workers).working_bytes if model == "ct" else 0)
        for depth, rows, width in shapes
    ]
    return max(sizes)


class ScanSimulation:
    """Making one prepares the first part, which settles `parameters`. `slabs` then gives the noise."""

    def __init__(
        self,
        source: Source,
        target: NoiseRequest,
        model: str | None,
        seed: int,
        workers: Workers,
        spool: MakeSpool,
        progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        self._source, self._target, self._seed, self._workers, self._spool = source, target, seed, workers, spool
        self._progress, self._done = progress, 0.0
        scan = in_hounsfield(source)
        self.model, self._is_model_given = model or target.default_model(scan), model is not None
        self._parts, self._found = independent_parts(scan), list[dict[str, Any]]()
        depth, times = source.header.shape[0], source.header.times
        self._fractions = [target.fractions(source.tube_mas(time), depth) for time in range(times)]
        gap = f"The slices are not evenly spaced: {source.header.gap}. Each even run got its noise by itself."
        self.warnings = [gap] if source.header.runs else []
        self._prepared = [self._prepare(0)]

    def _advance(self, planes: float) -> None:
        self._done += planes
        self._progress(self._done / self._source.planes)

    def _prepare(self, number: int) -> Source:
        """A part's noise, in the part's own axis order."""
        part = self._parts[number]
        fractions = self._fractions[part.time]
        own = None if fractions is None else fractions[part.z0 : part.z0 + part.planes]
        # A dose that differs by stored plane cannot follow the planes' turn.
        axis = long_axis(part.header) if self.model == "ct" and (own is None or not np.ptp(own)) else 0
        if axis and own is not None:
            own = np.full(part.header.shape[axis], own[0])
        share = _PROJECTING_SHARE * part.planes / part.header.shape[axis]
        simulation = VolumeSimulation(
            with_axis_first(part, axis, self._spool),
            self._target,
            own,
            [self._seed, number],
            self._workers,
            lambda planes: self._advance(share * planes),
            self._spool,
            is_model_given=self._is_model_given,
        )
        noise = simulation.noise(self.model)
        self._found.append(simulation.parameters | {"input_noise_sd": simulation.model.level})
        self.warnings += [note for note in self._part_warnings(part, simulation) if note not in self.warnings]
        return with_axis_first(noise, axis, self._spool)

    def _part_warnings(self, part: PartSource, simulation: VolumeSimulation) -> Iterator[str]:
        measured = simulation.model
        if simulation.fractions is not None:  # otherwise the amount does not rest on the measured level
            yield from measured.warnings()
        is_guess = not self._is_model_given and self.model == "gaussian" and part.header.modality in (None, "OT")
        if is_guess and measured.is_pure.any() and measured.whiteness < _LEAST_WHITENESS:
            yield (
                Message(
                    "The image's own noise is not white, but white noise was added, since its values do not show it to "
                    "be CT. If it is CT, give ",
                    RESCALE,
                    " or ",
                    MessageOption("model", "ct"),
                    "; if not, ",
                    MessageOption("model", "gaussian"),
                    ".",
                )
            )

    def slabs(self) -> Iterator[tuple[Array, Array]]:
        """The input in its own units, and the noise to add, as the planes are stored."""
        plane = self._source.header.shape[1:]
        count = max(self._workers.count, min(SLICES, _SLAB_VOXELS // (plane[0] * plane[1])))
        for number, part in enumerate(independent_parts(self._source)):
            noise = self._prepare(number) if number else self._prepared.pop()
            for first in range(0, part.planes, count):
                end = min(first + count, part.planes)
                yield part.read(first, end).reshape(-1, *plane), noise.read(first, end).reshape(-1, *plane)
                self._advance((end - first) * (1 - _PROJECTING_SHARE if self.model == "ct" else 1))
            del noise  # before the next part's is made

    @property
    def parameters(self) -> dict[str, Any]:
        """The values given, and those found for the first part. `independent_parts` lists each, once all are done."""
        found = {name: value for name, value in vars(self._target).items() if value is not None} | self._found[0]
        if len(self._found) > 1:
            found["parts"] = [
                {"time": part.time, "first_slice": part.z0, **own}
                for part, own in zip(self._parts, self._found, strict=False)
            ]
        if self._target.mas is not None:
            each = np.array(self._fractions)
            found["slice_dose_fractions"] = each[0] if np.all(each == each[0]) else each.ravel()
        return found
