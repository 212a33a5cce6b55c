"""What is known of a scan's noise."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.blocks import cut, detrended
from ctdenoise.noise.field import Field
from ctdenoise.noise.grain import Lattice
from ctdenoise.noise.level import Material

# Of the way of measuring. Version 1 knows no grain, fill, clipping, offset or acquired planes; old reports need it.
VERSION = 2


@dataclass(frozen=True)
class Doubt:
    message: str
    is_about_level: bool = True  # so that a given level settles it


@dataclass(frozen=True)
class NoiseModel:
    level: float  # SD in soft tissue, or in the object; 0 when there is no noise
    field: Field  # local SD over the level, along the stored axes
    material: Material
    probes: dict[int, Array]  # the planes that were measured, along `axis`
    lattice: Lattice
    is_pure: Array  # for each probe and block: noise alone
    block: int
    axis: int = 0
    # Between neighbouring slices, then between neighbours on the lattice, down and across.
    correlation: tuple[float, float, float] = (0.0, 0.0, 0.0)
    whiteness: float = 1.0  # amplitude of the finest checkerboard: 1 in white noise, far less after back-projection
    faint_share: float | None = None  # of the object, that is fine anatomy just above the noise
    is_in_air: bool = False  # the plain blocks
    doubts: tuple[Doubt, ...] = ()
    is_given: bool = False  # the level
    version: int = VERSION

    @property
    def contrast(self) -> float:
        return self.material.contrast

    @property
    def grain(self) -> float:
        """In pixels. 1 unless the noise is wider than that of a scan as it is reconstructed."""
        return self.lattice.grain

    @property
    def sd_range(self) -> Array:
        """The map's 5th and 95th percentile."""
        return np.asarray(self.level * np.percentile(self.field.grid, [5, 95]))

    def with_level(self, level: float | None) -> "NoiseModel":
        if level is None:
            return self
        return replace(
            self, level=float(level), is_given=True, doubts=tuple(d for d in self.doubts if not d.is_about_level)
        )

    def warnings(self) -> list[str]:
        return [doubt.message for doubt in self.doubts]

    def blocks(self, plane: Array) -> Array:
        """A plane, cut as the probes were."""
        return cut(self.material.alterations.completed(self.lattice.sample(plane), self.block), self.block)

    def pure_blocks(self, planes: Iterable[Array]) -> Array:
        """The blocks that hold only noise, detrended, from planes in the places of the probes."""
        chosen = [self.blocks(plane)[flags] for plane, flags in zip(planes, self.is_pure, strict=True)]
        return detrended(np.concatenate(chosen).astype(np.float32) / np.float32(self.contrast)) * self.contrast

    def local_sd(self, place: int) -> Array:
        """In the plane of a probe."""
        return np.asarray(self.level * self.field.across(self.axis, place))
