"""What is known of a scan's noise."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.blocks import cut_into_blocks, detrended
from ctdenoise.noise.brightness import NoiseCurve
from ctdenoise.noise.noise_map import NoiseMap
from ctdenoise.noise.probes import SamplingLattice

VERSION = 4  # of the way of measuring, with the network's weights
FIRST_RECORDED = 4  # from this version on, a report holds its measurement
SOFT_TISSUE, BODY, AIR, _CT_CONTRAST = (-30.0, 400.0), -300.0, -1000.0, 1000.0  # HU
_BACKGROUND, _LEAST_OBJECT = 0.2, 0.02  # shares of the contrast, and of the voxels
_LARGE_DOUBT = 0.45
_SAFE_EXCESS = 1.3  # a level that is too high by this factor does no harm


class ValueProperties(NamedTuple):
    """What is known of the values."""

    offset: float | None  # of CT from HU; None for anything else
    contrast: float  # the span of the anatomy's values
    alterations: Alterations
    is_magnitude: bool
    darkest: float  # but for a few outliers

    @staticmethod
    def of(planes: list[Array], offset: float | None) -> "ValueProperties":
        """As if nothing had been done to them."""
        if offset is not None:
            return ValueProperties(offset, _CT_CONTRAST, Alterations(), False, offset + AIR)
        step = max(1, planes[0].size * len(planes) // 200_000) | 1
        values = np.concatenate([plane.ravel()[::step] for plane in planes])
        values = values[~np.isnan(values)].astype(float)
        low, high = np.percentile(values, [1, 99]) if values.size else (0.0, 1.0)
        return ValueProperties(None, float(high - low or np.ptp(values) or 1.0), Alterations(), False, float(low))

    @property
    def object_floor(self) -> float:
        return self.darkest + _BACKGROUND * self.contrast if self.offset is None else BODY + self.offset

    def is_object(self, values: Array) -> Array:
        """The one definition of the object: the body in CT, and elsewhere all but a dark background.

        Where next to nothing is that bright, all that is known counts.
        """
        flags, is_known = values > self.object_floor, ~np.isnan(values)
        return flags if np.count_nonzero(flags) > _LEAST_OBJECT * np.count_nonzero(is_known) else is_known

    def is_within_object(self, values: Array) -> Array:
        """Between the object's ends in each row, so the lungs count and the air around them does not."""
        flags = self.is_object(values)
        return np.logical_or.accumulate(flags, -1) & np.logical_or.accumulate(flags[..., ::-1], -1)[..., ::-1]


@dataclass(frozen=True)
class Caveat:
    message: str
    is_about_level: bool = True  # so that a given level settles it


@dataclass(frozen=True)
class NoiseModel:
    level: float  # SD in soft tissue, or in the object; 0 when there is no noise
    field: NoiseMap  # local SD over the level, along the stored axes
    value_properties: ValueProperties
    probes: dict[int, Array]  # the planes that were measured, along `axis`
    lattice: SamplingLattice
    pure_sd: Array  # for each probe and block: its noise, or NaN unless it holds noise alone
    block: int
    axis: int = 0
    # Between neighbouring slices, then between neighbours on the lattice, down and across.
    correlation: tuple[float, float, float] = (0.0, 0.0, 0.0)
    whiteness: float = 1.0  # amplitude of the finest checkerboard: 1 in white noise, far less after back-projection
    grain: float = 1.0  # in pixels. 1 unless the noise is wider than that of a scan as it is reconstructed
    curve: NoiseCurve | None = None  # where the noise follows the brightness. The map includes it
    follows_brightness: bool = False  # also in a recorded model, which has no curve
    faint_share: float | None = None  # of the object, that is fine anatomy just above the noise
    bounds: tuple[float, float] = (1.0, 1.0)  # over the level. The true SD lies between them in 19 scans of 20
    caveats: tuple[Caveat, ...] = ()
    not_a_scan: str | None = None  # what kind of image it is, where its values must not be averaged
    is_given: bool = False  # the level
    version: int = VERSION

    @property
    def contrast(self) -> float:
        return self.value_properties.contrast

    @property
    def is_pure(self) -> Array:
        return np.asarray(~np.isnan(self.pure_sd))

    @property
    def doubt(self) -> float:
        """Half the distance between the bounds, as a natural logarithm: 0.1 is about ±10%."""
        return float(np.log(self.bounds[1] / self.bounds[0]) / 2)

    @property
    def is_sure_of_level(self) -> bool:
        return self.doubt <= _LARGE_DOUBT

    @property
    def safe_level(self) -> float:
        """What a filter works with. Too high a level erases anatomy, and too low a one only leaves noise."""
        return self.level * min(1.0, _SAFE_EXCESS * self.bounds[0])

    @property
    def sd_range(self) -> Array:
        """The map's 5th and 95th percentile, widened to hold the level."""
        low, high = np.percentile(self.field.grid, [5, 95])
        return self.level * np.array([min(low, 1), max(high, 1)])

    def with_level(self, level: float | None) -> "NoiseModel":
        if level is None:
            return self
        caveats = tuple(caveat for caveat in self.caveats if not caveat.is_about_level)
        return replace(self, level=float(level), bounds=(1.0, 1.0), is_given=True, caveats=caveats, not_a_scan=None)

    @property
    def is_in_doubt(self) -> bool:
        return any(caveat.is_about_level for caveat in self.caveats)

    @property
    def planes_read(self) -> list[int]:
        """The probes, and the plane after each."""
        return sorted({*self.probes, *(place + 1 for place in self.probes)} - {len(self.field.positions[self.axis])})

    def warnings(self) -> list[str]:
        return [caveat.message for caveat in self.caveats]

    def blocks(self, plane: Array) -> Array:
        """A plane, cut as the probes were."""
        return cut_into_blocks(
            self.value_properties.alterations.completed(self.lattice.sample(plane), self.block), self.block
        )

    def pure_blocks(self, planes: Iterable[Array]) -> Array:
        """The blocks that hold only noise, detrended, from planes in the places of the probes."""
        chosen = [self.blocks(plane)[flags] for plane, flags in zip(planes, self.is_pure, strict=True)]
        return detrended(np.concatenate(chosen).astype(np.float32) / np.float32(self.contrast)) * self.contrast

    def local_sd(self, place: int) -> Array:
        """In the plane of a probe."""
        return np.asarray(self.level * self.field.across(self.axis, place))
