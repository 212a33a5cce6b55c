"""What a filter declares, and what it is told about the scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Array, Volume
from ctdenoise.methods.parameters import Parameter
from ctdenoise.noise.mad import gradient_mad
from ctdenoise.noise.model import NoiseModel
from ctdenoise.noise.noise_map import NoiseMap
from ctdenoise.noise.probes import acquired_axis
from ctdenoise.noise.streaks import streak_ratio
from ctdenoise.sharpness.measure import Sharpness, measure_sharpness
from ctdenoise.system.resources import Workers

if TYPE_CHECKING:
    from ctdenoise.kernels.layout import Step

Values = dict[str, Any]


def filtered_sizes(spacing: tuple[float, ...], planar: bool) -> tuple[float, ...]:
    """The voxel's sizes along the axes that a filter works on."""
    return spacing[1:] if planar else spacing


def time_step_limit(spacing: tuple[float, ...], planar: bool) -> float:
    """Mendrik, Eq. (10)."""
    return 0.5 / sum(size**-2 for size in filtered_sizes(spacing, planar))


@dataclass(frozen=True)
class Scan:
    source: Source
    mask: Source | None
    planar: bool
    measured: NoiseModel
    given_level: float | None
    threads: int
    whole: "Scan | None" = None  # that this is a crop of
    as_read: "Scan | None" = None  # before any preparation, with today's measurement of its noise

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.header.shape

    @property
    def spacing(self) -> tuple[float, float, float]:
        return self.source.header.spacing

    @property
    def pixel(self) -> float:
        """The width in mm that the noise's grain has, and a pixel had when the scan was reconstructed."""
        height, width = np.delete(self.spacing, self.measured.axis)
        return float(np.sqrt(height * width)) * self.measured.grain

    @property
    def slice_step(self) -> float:
        return self.spacing[self.measured.axis]

    @property
    def is_ct(self) -> bool:
        return self.measured.value_properties.offset is not None

    @property
    def limit(self) -> float:
        return time_step_limit(self.spacing, self.planar)

    @property
    def noise(self) -> NoiseModel:
        return self.measured.with_level(self.given_level)

    @property
    def level(self) -> float:
        """What the settings follow. Never 0, so that thresholds made from it are valid."""
        return self.noise.safe_level or 1e-6 * self.noise.contrast

    def as_planar(self, planar: bool) -> "Scan":
        return replace(self, planar=planar)

    def with_image(self, image: Array | Source, field: NoiseMap) -> "Scan":
        """Parts of this scan and their map, with what is known of the whole scan's noise."""
        if not isinstance(image, Source):
            image = ArraySource(Volume(image, replace(self.source.header, shape=image.shape, padding=None)))
        return replace(
            self, source=image, mask=None, measured=replace(self.measured, field=field), whole=self, as_read=None
        )

    def cropped(self, image: Array, box: tuple[slice, ...]) -> "Scan":
        return self.with_image(image, self.measured.field.cropped(box))

    def _mad(self, steps: tuple[float, ...]) -> Array:
        each = gradient_mad(self.source, self.mask, self.measured, steps, self.planar)
        if not each.any():
            return np.full(self.shape[0], self.level / np.sqrt(steps[1] * steps[2]))
        return each * (self.level / self.measured.level)

    @cached_property
    def sharpness(self) -> Sharpness | None:
        """A mask would hide the skin, so it does not count."""
        with Workers(self.threads) as workers:
            return measure_sharpness(self.source, workers)

    @cached_property
    def streak_ratio(self) -> float | None:
        """None unless it is CT, measured in the planes that were acquired."""
        if not self.is_ct or self.measured.axis != acquired_axis(self.source.header, is_ct=True):
            return None
        with Workers(self.threads) as workers:
            return streak_ratio(self.measured, workers)

    @cached_property
    def difference_mad(self) -> Array:
        """For each plane, in values."""
        return (
            np.full(self.shape[0], np.median(self.whole.difference_mad)) if self.whole else self._mad((1.0, 1.0, 1.0))
        )

    @cached_property
    def gradient_mad(self) -> Array:
        """For each plane, in values per mm."""
        return np.full(self.shape[0], np.median(self.whole.gradient_mad)) if self.whole else self._mad(self.spacing)


def by_slice(value: float, mad: Callable[[], Array], adaptation: float) -> Any:
    """A threshold that follows each plane's own MAD."""
    return (value * (mad() / np.median(mad())) ** adaptation).tolist() if adaptation else value


class MethodDescription(NamedTuple):
    """What `ctdenoise methods` and the report say of a method."""

    summary: str
    equation: str
    source: str  # the paper whose form we follow, and whose equations are meant
    origins: tuple[str, ...] = ()  # the papers of the filter's own authors, if those are others

    @property
    def citation(self) -> str:
        return " ".join([*self.origins, "In the form of:", self.source]) if self.origins else self.source


@dataclass(frozen=True)
class Presets:
    """The values. A function gives one that depends on the scan or the others; its docstring says how."""

    paper: Mapping[str, Any]
    # Changes to the `paper` values under `auto`, beside the fitted ones.
    auto: Mapping[str, Any] = field(default_factory=dict)
    # Further presets by name, each as its changes to the paper's values.
    others: Mapping[str, Callable[[Scan, Values], Values]] = field(default_factory=dict)


@dataclass(frozen=True)
class AutoRule:
    """What the fitted rule sets under `auto`."""

    # Each fitted value, with the quantity that it is a multiple of.
    fitted: Mapping[str, str] = field(default_factory=dict)
    # Floors for fitted scales, in pixels. A narrower Gaussian falls between the pixels, and does nothing.
    narrowest: Mapping[str, float] = field(default_factory=dict)
    keeps_calcifications: bool = False  # so that the fit must too


@dataclass(frozen=True)
class StepScheme:
    """How the engine must run the steps. The defaults are those of explicit iterations."""

    is_explicit: bool = True  # so that Eq. (10) limits its step
    promises_mean: bool = False  # on any input, so that clipped voxels must not be estimated first
    is_bounded: bool = True  # by the noise, in what it removes. Not where that would undo its purpose
    blurs_edges: bool = False  # by its nature, so that a target noise may be reached at that price
    # For a method without iterations: the parameter that `strength` scales, and to which power.
    amount: tuple[str, float] | None = None
    # The threshold that follows each slice's own noise, with the measure that it follows.
    sliced: tuple[str, Callable[[Scan], Array]] | None = None


@dataclass(frozen=True)
class Method:
    name: str
    about: MethodDescription
    parameters: Mapping[str, Parameter]
    presets: Presets
    step: Callable[[Scan, Values], "Step"]
    rule: AutoRule = AutoRule()
    scheme: StepScheme = StepScheme()
    dims: tuple[int, ...] = (3, 2)  # the first is the default
    # What the user should know before trusting it on this scan.
    warnings: Callable[[Scan, Values], list[str]] = lambda scan, values: []
    # The name and hash of a file that the result depends on, for the report.
    provenance: Callable[[Values], dict[str, str]] | None = None

    def __post_init__(self) -> None:
        if unmatched := self.parameters.keys() ^ self.presets.paper.keys():
            raise ValueError(f"{self.name} needs both a parameter and a `paper` value for {sorted(unmatched)}.")

    @property
    def is_iterative(self) -> bool:
        return self.scheme.amount is None


def pixel_step(scan: Scan, values: Values) -> float:
    """the limit"""
    return scan.limit
