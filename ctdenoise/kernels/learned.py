"""Learned diffusion as one step: a pipeline from the image, through the network's layers, to the diffused image."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.kernels import links as loops
from ctdenoise.kernels.convolution import convolve_band, pack_paired_weights, pack_weights, scratch_floats
from ctdenoise.kernels.layout import LANES, Floats, Shape, Table, ThreadScratch, pitch_of, whole_vectors
from ctdenoise.kernels.network_constants import FARTHEST, FEATURES
from ctdenoise.kernels.pipeline import Pipeline, PlaneLayout, Stage
from ctdenoise.system.resources import Workers

Offset = tuple[int, int, int]
Planes = list[int | None]


class Convolution(NamedTuple):
    kernels: Floats  # (outputs, inputs, rows, columns)
    bias: Floats
    borrowed: int = 0  # channels that come from the plane below, and as many from the plane above


class NetworkContext(NamedTuple):
    """What the network is told beside the image."""

    level: float
    ct_offset: float | None
    noise_map: Callable[[int], Floats]  # of a plane, at every other row and column
    is_local: bool  # the image is read in units of the local noise, and the map is told as flat


class LearnedStep:
    """The network works in the planes across `axis`. Unless those are the stored ones, it needs the whole volume."""

    reuse = None

    def __init__(
        self,
        shape: Shape,
        axis: int,
        planar: bool,
        convolutions: list[Convolution],
        links: tuple[Offset, ...],
        steps: float,
        reading: NetworkContext,
    ) -> None:
        """`convolutions` are the first, the residual layers, and the last. A part of a step shortens them all."""
        self._shape, self._axis, self._reading, self._planar = shape, axis, reading, planar
        self._rows, self._width = (size for k, size in enumerate(shape) if k != axis)
        self._cell_rows, self._cells = -(-self._rows // 2), -(-self._width // 2)
        self._cell_pitch = -(-self._cells // (2 * LANES)) * 2 * LANES + LANES
        self._pitch = 2 * whole_vectors(self._cells) + LANES
        first, *layers, last = convolutions
        is_used = np.array([not (planar and link[0]) for link in links])
        self._links = [link for link, used in zip(links, is_used, strict=True) if used]
        last = Convolution(last.kernels[is_used.repeat(4)], last.bias[is_used.repeat(4)])
        self.scratch = ThreadScratch(scratch_floats(max(len(first.bias), FEATURES), self._cell_pitch))
        stages = self._stages(first, layers, last, steps)
        self._pipeline = Pipeline(stages, shape[axis])
        self.is_whole, self.shared_floats = axis > 0, self._pipeline.floats
        self.halo = shape[0] if axis else stages[-1].lead

    def _buffer(self, channels: int, rows: int, pitch: int, border: float) -> PlaneLayout:
        margin = (FARTHEST + 1) * channels * pitch + LANES
        return PlaneLayout(rows * channels * pitch + 2 * margin, margin, border)

    def _stages(self, first: Convolution, layers: list[Convolution], last: Convolution, steps: float) -> list[Stage]:
        def around(below: int, above: int) -> range:
            return range(1) if self._planar else range(-below, above + 1)

        reach = max(link[0] for link in self._links)
        self._image = self._buffer(1, self._rows, self._pitch, math.nan)
        self._conductances = self._buffer(len(self._links), self._rows, self._pitch, 0.0)
        self._limits = self._buffer(1, self._rows, self._pitch, 1.0)
        hidden = self._buffer(len(first.bias), self._cell_rows, self._cell_pitch, 0.0)
        image = Stage(self._image, self._load)
        features = self._buffer(FEATURES, self._cell_rows, self._cell_pitch, 0.0)
        stages = [image, Stage(features, self._read, [(image, around(1, 1))])]
        for layer in (first, *layers):
            compute = partial(self._convolve, layer, pack_paired_weights(layer.kernels, layer.bias), layer is not first)
            halo = 1 if layer.borrowed > 0 else 0
            stages.append(Stage(hidden, compute, [(stages[-1], around(halo, halo))]))
        compute = partial(self._set_conductances, pack_weights(last.kernels, last.bias))
        conductances = Stage(self._conductances, compute, [(stages[-1], range(1)), (image, around(0, reach))])
        limits = Stage(self._limits, self._sum, [(conductances, around(reach, 0))])
        stages += [conductances, limits]
        count = max(1, math.ceil(steps - 1e-9))
        for _ in range(count):
            inputs = [(image, around(reach, reach)), (limits, around(reach, reach)), (conductances, around(reach, 0))]
            stages.append(image := Stage(self._image, partial(self._diffuse, np.float32(steps / count)), inputs))
        return stages

    def _run(self, loop: Callable[..., None], rows: int, *arguments: Any) -> None:
        height = -(-rows // (4 * self._workers.count))
        bands = [(y, min(y + height, rows)) for y in range(0, rows, height)]

        def run(band: tuple[int, int]) -> None:
            loop(self._pipeline.memory, band, *(each.get() if each is self.scratch else each for each in arguments))

        self._workers.map(run, bands)

    def _inside(self, plane: int) -> Floats:
        return self._pipeline.memory[plane : plane + self._rows * self._pitch].reshape(self._rows, -1)[:, : self._width]

    def _in_pool(self, table: Table, place: int) -> list[Floats]:
        """The plane at `place` along the axis, or else each of its rows."""
        _, rows, width = self._shape
        planes = (
            self._pool[at : at + rows * pitch_of(width)].reshape(rows, -1)[:, :width]
            for at in (table if self._axis else table[place : place + 1])
        )
        return [np.moveaxis(plane, self._axis - 1, 0)[place] if self._axis else plane for plane in planes]

    def _load(self, z: int, out: int) -> None:
        pieces = self._in_pool(self._old, z)
        self._inside(out)[:] = pieces if self._axis else pieces[0]

    def _read(self, z: int, out: int, image: Planes) -> None:
        level, offset, noise_map, is_local = self._reading
        own, local = image[len(image) // 2], noise_map(z)
        logs, gains = np.zeros((2, self._cell_rows, self._cell_pitch), np.float32)
        gains[:, : self._cells] = np.float32(1 / level) / (local if is_local else 1)
        logs[:, : self._cells] = 0 if is_local else np.log(local)
        scales, planes = (
            np.array([offset is not None, offset or 0], np.float32),
            (image[0] or own, own, image[-1] or own),
        )
        self._run(
            loops.read_features,
            self._cell_rows,
            planes,
            self._pitch,
            scales,
            logs,
            gains,
            out,
            self._cells,
            self._cell_pitch,
        )

    def _convolve(
        self, layer: Convolution, tables: Floats, is_residual: bool, z: int, out: int, source: Planes
    ) -> None:
        own, channels, pitch = source[len(source) // 2], layer.kernels.shape[1], self._cell_pitch
        counts = layer.borrowed, layer.borrowed, channels - 2 * layer.borrowed
        starts = np.arange(channels) * pitch
        inputs = np.repeat(np.array([source[0] or own, source[-1] or own, own]), counts) + starts
        taps, size = np.add.outer(starts, [-1, 0, 1]).ravel(), (self._cell_rows, self._cells)
        pairs, earlier = -(-self._cell_rows // 2), own if is_residual else 0
        self._run(convolve_band, pairs, inputs, taps, tables, self.scratch, out, earlier, size, pitch)

    def _set_conductances(self, table: Floats, z: int, out: int, hidden: list[int], image: Planes) -> None:
        taps, blank = hidden[0] + np.arange(table.shape[1] - 1) * self._cell_pitch, self._pipeline.blank[self._image]
        partners = np.array([(image[dz] or blank) + dy * self._pitch + dx for dz, dy, dx in self._links])
        sizes = self._cells, self._cell_pitch
        self._run(
            loops.set_conductances,
            self._cell_rows,
            taps,
            table,
            *sizes,
            self.scratch,
            image[0],
            partners,
            self._pitch,
            out,
        )

    def _ends(self, conductances: Planes) -> Table:
        """A voxel's conductances: those of its own links, then of the links that lead to it."""
        pitch, count, blank = self._pitch, len(self._links), self._pipeline.blank[self._conductances]
        own = [(conductances[-1] or blank) + k * pitch for k in range(count)]
        others = [
            (conductances[-1 - dz] or blank) + (k - dy * count) * pitch - dx
            for k, (dz, dy, dx) in enumerate(self._links)
        ]
        return np.array(own + others)

    def _sum(self, z: int, out: int, conductances: Planes) -> None:
        stride = len(self._links) * self._pitch
        self._run(loops.sum_conductances, self._rows, self._ends(conductances), stride, self._width, self._pitch, out)

    def _diffuse(
        self, share: np.float32, z: int, out: int, image: Planes, limits: Planes, conductances: Planes
    ) -> None:
        middle, moves = len(image) // 2, [*self._links, *(-np.array(self._links))]
        partners = [
            [(planes[middle + dz] or self._pipeline.blank[buffer]) + dy * self._pitch + dx for dz, dy, dx in moves]
            for planes, buffer in ((image, self._image), (limits, self._limits))
        ]
        ends, stride = np.column_stack([self._ends(conductances), *partners]), len(self._links) * self._pitch
        own = image[middle], limits[middle]
        self._run(loops.diffuse_band, self._rows, own, ends, stride, share, self._width, self._pitch, out)

    def __call__(self, pool: Floats, old: Table, new: Table, z0: int, z1: int, workers: Workers) -> None:
        self._pool, self._old, self._workers = pool, old, workers
        if z0 == 0:
            self._pipeline.start()
        for place in range(self._shape[self._axis]) if self._axis else range(z0, z1):
            result = self._inside(self._pipeline.plane(place))
            for target, values in zip(self._in_pool(new, place), result if self._axis else [result], strict=True):
                target[:] = values
        if z1 == self._shape[0]:
            del self._pool
