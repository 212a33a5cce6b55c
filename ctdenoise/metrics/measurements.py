"""One image beside the basis: the measurements that several metrics draw on, each made once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctdenoise.image.volume import Array
from ctdenoise.metrics import fidelity, segmentation, transfer
from ctdenoise.metrics.baseline import Baseline
from ctdenoise.metrics.fidelity import ErrorSums
from ctdenoise.metrics.images import LazyPlanes
from ctdenoise.metrics.regions import RegionValues, region_pixels
from ctdenoise.noise.blocks import detrended, radial_spectrum


class Sharpness(NamedTuple):
    """At one insert. `f50` and `d_prime` are NaN where the insert is too faint to measure."""

    contrast: float
    total_cnr: float
    f50: float
    d_prime: float | None  # None without a noise spectrum
    frequency: Array
    ttf: Array


@dataclass
class ImageMeasurements:
    image: LazyPlanes
    baseline: Baseline

    @cached_property
    def _error_sums(self) -> Array:
        return self.baseline.error_sums(self.image)

    @cached_property
    def errors(self) -> ErrorSums:
        return ErrorSums(*self._error_sums.sum((0, 1)))

    @cached_property
    def tissue_errors(self) -> dict[str, ErrorSums]:
        """Of the tissues that the reference holds."""
        each = zip(fidelity.TISSUES, self._error_sums.sum(0)[1:], strict=True)
        return {tissue: ErrorSums(*sums) for tissue, sums in each if sums[0]}

    @cached_property
    def slab_differences(self) -> Array:
        return fidelity.slab_differences(self._error_sums)

    @cached_property
    def in_regions(self) -> RegionValues:
        return RegionValues.of(self.image, self.baseline.regions)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Frequencies, and the noise power at each."""
        blocks = detrended(np.array(region_pixels(self.image, self.baseline.spectrum_regions)))
        return radial_spectrum(blocks, self.baseline.spacing)

    @cached_property
    def sharpness(self) -> list[Sharpness]:
        baseline, plane, found = self.baseline, transfer.mean_plane(self.image), []
        for insert, unfiltered_cnr in zip(baseline.inserts, baseline.total_cnrs, strict=True):
            curve = transfer.transfer_function(plane, insert, baseline.spacing)
            cnr = min(unfiltered_cnr, transfer.total_cnr(plane, insert, baseline.spacing))
            is_clear = cnr >= transfer.LEAST_TOTAL_CNR
            f50, d_prime = transfer.half_frequency(*curve) if is_clear else np.nan, None
            if baseline.spectrum_regions:
                d_prime = transfer.detectability(insert.contrast, curve, self.spectrum) if is_clear else np.nan
            found.append(Sharpness(insert.contrast, cnr, f50, d_prime, *curve))
        return found

    @property
    def task(self) -> Sharpness:
        """At the faintest insert that can be measured, or else at the clearest."""
        if self.baseline.task is None:
            return max(self.sharpness, key=lambda each: each.total_cnr)
        return self.sharpness[self.baseline.task]

    @cached_property
    def segmented(self) -> dict[str, float]:
        return segmentation.segmentation_metrics(self.image, self.baseline.organ)
