"""What every image of a run is measured against, and the choices that they all share."""

from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cached_property
from typing import Any

from ctdenoise.image.volume import Array, Header
from ctdenoise.metrics import edges, fidelity, regions, segmentation, transfer
from ctdenoise.metrics.images import LazyPlanes, value_span
from ctdenoise.metrics.regions import Region, RegionValues
from ctdenoise.noise.measure import measure_noise
from ctdenoise.noise.model import NoiseModel
from ctdenoise.system.resources import Workers


class RequiredInputs(Flag):
    """What a metric cannot do without."""

    NOTHING = 0
    REFERENCE = auto()
    NOISY = auto()
    ORGAN = auto()
    REGIONS = auto()
    SPECTRUM = auto()
    INSERTS = auto()


@dataclass
class ReferenceImages:
    """The other images. They are in HU where they are CT."""

    reference: LazyPlanes | None = None
    noisy: LazyPlanes | None = None
    organ: LazyPlanes | None = None
    regions: list[Region] = field(default_factory=list)


def _present(image: LazyPlanes | None) -> LazyPlanes:
    assert image is not None, "a metric must declare what it needs"
    return image


class Baseline:
    """Regions and inserts are found once, in the best image at hand. The rest is worked out when first needed."""

    def __init__(self, grid: Header, is_ct: bool, first: LazyPlanes, given: ReferenceImages, workers: Workers) -> None:
        self.depth, self.spacing, self.is_ct, self.workers = grid.shape[0], grid.spacing[1:], is_ct, workers
        self._given = given
        guide, rough = given.reference or first, given.noisy or first
        self.regions = given.regions or regions.find_regions(guide, rough, is_ct)
        self.spectrum_regions = regions.find_spectrum_regions(guide, rough, is_ct)
        self.inserts = transfer.find_inserts(transfer.mean_plane(guide), self.spacing, is_ct)
        # A filter hides the noise around an edge, but not what that noise did to the edge.
        plane = transfer.mean_plane(rough) if self.inserts else None
        self.total_cnrs = (
            [transfer.total_cnr(plane, each, self.spacing) for each in self.inserts] if plane is not None else []
        )
        clear = [k for k, cnr in enumerate(self.total_cnrs) if cnr >= transfer.LEAST_TOTAL_CNR]
        self.task = min(clear, key=lambda k: abs(self.inserts[k].contrast), default=None)  # which insert

    @property
    def available_inputs(self) -> RequiredInputs:
        found = {
            RequiredInputs.REFERENCE: self._given.reference,
            RequiredInputs.NOISY: self._given.noisy,
            RequiredInputs.ORGAN: self._given.organ,
            RequiredInputs.REGIONS: self.regions,
            RequiredInputs.SPECTRUM: self.spectrum_regions,
            RequiredInputs.INSERTS: self.inserts,
        }
        return RequiredInputs(sum(need.value for need, present in found.items() if present))

    @property
    def reference(self) -> LazyPlanes:
        return _present(self._given.reference)

    @property
    def noisy(self) -> LazyPlanes:
        return _present(self._given.noisy)

    @property
    def organ(self) -> LazyPlanes:
        return _present(self._given.organ)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The reference's lowest and highest value."""
        return value_span(self.reference)

    @cached_property
    def noise(self) -> NoiseModel:
        return measure_noise(self.noisy.source, self.workers)

    @cached_property
    def beta_threshold(self) -> float:
        return edges.beta_threshold(self.noisy)

    @cached_property
    def _noisy_error_sums(self) -> Array:
        return fidelity.error_sums(self.noisy, self.reference, self.is_ct, self.workers)

    def error_sums(self, image: LazyPlanes) -> Array:
        """Those of the unfiltered image serve every other image too, so they are kept."""
        if image is self._given.noisy:
            return self._noisy_error_sums
        return fidelity.error_sums(image, self.reference, self.is_ct, self.workers)

    @cached_property
    def noisy_energy(self) -> float:
        return edges.high_pass_energy(self.noisy, self.reference, self.workers)

    @cached_property
    def noisy_in_regions(self) -> RegionValues:
        return RegionValues.of(self.noisy, self.regions)

    def reported_parameters(self) -> dict[str, Any]:
        """Every region, range and threshold used, for the report."""
        found: dict[str, Any] = {
            "regions": [region._asdict() for region in self.regions],
            "nps_regions": [region._asdict() for region in self.spectrum_regions],
            "inserts": [insert._asdict() for insert in self.inserts],
        }
        if self.inserts:
            found |= {"task_diameter_mm": transfer.TASK_DIAMETER, "eye_peak_per_mm": transfer.EYE_PEAK}
            found["task_contrast"] = None if self.task is None else self.inserts[self.task].contrast
        if RequiredInputs.ORGAN in self.available_inputs:
            found["threshold_sds"] = segmentation.THRESHOLD_SDS
        if RequiredInputs.REFERENCE in self.available_inputs:
            found |= {
                "data_range": self.span[1] - self.span[0],
                "ssim_sigma": fidelity.SSIM_SIGMA,
                "ssim_dims": fidelity.ssim_dims(self.depth),
                "slab_slices": fidelity.slab_depth(len(self.reference)),
                **({"tissues_hu": fidelity.TISSUES} if self.is_ct else {}),
            }
        if RequiredInputs.NOISY in self.available_inputs:
            found["beta_threshold"] = self.beta_threshold
        if RequiredInputs.NOISY | RequiredInputs.REFERENCE in self.available_inputs:
            found["nerr_cutoff"] = edges.NERR_CUTOFF
        return found
