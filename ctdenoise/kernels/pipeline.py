"""Stages that each make one plane from a few planes of earlier stages, computed once and kept only while needed."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from ctdenoise.kernels.layout import LANES, aligned_floats


@dataclass(eq=False)
class PlaneLayout:
    """A kind of plane. It is filled with `border` once, and stages write only its inside."""

    floats: int
    origin: int  # where the inside starts
    border: float


@dataclass(eq=False)
class Stage:
    buffer: PlaneLayout
    # Called with z, the plane to fill, and for each input the planes that it needs: None beyond the volume.
    compute: Callable[..., None]
    inputs: list[tuple["Stage", range]] = field(default_factory=list)  # each with its offsets along z

    @property
    def lead(self) -> int:
        """How many planes ahead the first stage must be."""
        return max((max(0, offsets[-1] + stage.lead) for stage, offsets in self.inputs), default=0)


class Pipeline:
    """Planes are offsets in `memory`. The last stage's are asked for in order, from 0."""

    def __init__(self, stages: list[Stage], depth: int) -> None:
        self._stages, self._depth = stages, depth
        self._made: dict[tuple[Stage, int], int] = {}
        self._uses = Counter[tuple[Stage, int]]()
        # A dry run tells how many planes of each kind are ever needed at once.
        self._free: dict[PlaneLayout, list[int]] = {stage.buffer: [] for stage in stages}
        self._counts, self._is_dry = Counter[PlaneLayout](), True
        for z in range(min(depth, 4 * len(stages))):
            self.plane(z)
        self.floats = sum(buffer.floats * (count + 1) for buffer, count in self._counts.items()) + LANES

    def start(self) -> None:
        if self._is_dry:
            self.memory, self._is_dry, self._planes, self.blank, at = aligned_floats(self.floats), False, {}, {}, LANES
            for buffer, count in self._counts.items():
                if buffer.border != 0:
                    self.memory[at : at + (count + 1) * buffer.floats] = buffer.border
                *self._planes[buffer], self.blank[buffer] = (
                    at + k * buffer.floats + buffer.origin for k in range(count + 1)
                )
                at += (count + 1) * buffer.floats
        self._free = {buffer: list(planes) for buffer, planes in self._planes.items()}
        self._made.clear()

    def plane(self, z: int) -> int:
        """Of the last stage. It is valid until the next call."""
        last = self._stages[-1]
        self._free[last.buffer].append(plane := self._get(last, z))
        del self._made[last, z]
        return plane

    def _get(self, stage: Stage, z: int) -> int:
        if (stage, z) in self._made:
            return self._made[stage, z]
        needed = [[(each, z + k) for k in offsets] for each, offsets in stage.inputs]
        planes = [[self._get(*key) if 0 <= key[1] < self._depth else None for key in keys] for keys in needed]
        if self._is_dry and not self._free[stage.buffer]:
            self._counts[stage.buffer] += 1
            self._free[stage.buffer].append(0)
        plane = self._made[stage, z] = self._free[stage.buffer].pop()
        if not self._is_dry:
            stage.compute(z, plane, *planes)
        self._uses[stage, z] = sum(
            0 <= z - k < self._depth
            for user in self._stages
            for each, offsets in user.inputs
            if each is stage
            for k in offsets
        )
        for key in (key for keys in needed for key in keys if 0 <= key[1] < self._depth):
            self._uses[key] -= 1
            if not self._uses[key]:
                self._free[key[0].buffer].append(self._made.pop(key))
                del self._uses[key]
        return plane
