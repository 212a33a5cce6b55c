"""Every metric, in the order of reports and CSV files. Tables and the pages' glossary come from here."""

from functools import partial

import numpy as np

from ctdenoise.metrics import edges, fidelity
from ctdenoise.metrics.basis import Needs
from ctdenoise.metrics.comparison import Comparison
from ctdenoise.metrics.declaring import METRICS, Better, Group, Unit, metric, summary_of
from ctdenoise.noise import residual
from ctdenoise.noise.spectrum import mean_frequency

__all__ = ["METRICS"]


@metric(Group.ERROR, needs=Needs.REFERENCE, unit=Unit.VALUE, better=Better.LOWER)
def rmse(pair: Comparison) -> float:
    """Root mean square of the image less the reference."""
    return float(np.sqrt(pair.errors.mean(pair.errors.squared)))


@metric(Group.ERROR, needs=Needs.REFERENCE, unit=Unit.VALUE, better=Better.LOWER)
def mae(pair: Comparison) -> float:
    """Mean absolute difference from the reference."""
    return pair.errors.mean(pair.errors.absolute)


@metric(Group.ERROR, needs=Needs.REFERENCE, unit=Unit.VALUE, better=Better.NEAR_ZERO)
def bias(pair: Comparison) -> float:
    """Mean of the image less the reference."""
    return pair.errors.mean(pair.errors.total)


@metric(Group.ERROR, needs=Needs.REFERENCE, unit=Unit.DECIBEL, better=Better.HIGHER)
def psnr(pair: Comparison) -> float:
    """Peak signal-to-noise ratio: the reference's range over the RMSE."""
    low, high = pair.basis.span
    return float(20 * np.log10((high - low) / np.sqrt(pair.errors.mean(pair.errors.squared))))


@metric(Group.ERROR, needs=Needs.REFERENCE, unit=Unit.VALUE, better=Better.LOWER)
def slab_rms(pair: Comparison) -> float:
    """Root mean square over slabs of their mean absolute difference, by which Mendrik ranks filters."""
    slabs = pair.slab_differences
    return float(np.sqrt(np.nansum(slabs**2) / np.sum(~np.isnan(slabs))))


def _declare_tissue(tissue: str) -> None:
    in_tissue = partial(metric, Group.TISSUE, needs=Needs.REFERENCE, unit=Unit.VALUE)
    where = f"where the reference is {tissue.replace('_', ' ')}"

    @in_tissue(better=Better.NEAR_ZERO, name=f"bias_{tissue}", meaning=f"The bias {where}.")
    def tissue_bias(pair: Comparison) -> float | None:
        return sums.mean(sums.total) if (sums := pair.tissue_errors.get(tissue)) else None

    @in_tissue(better=Better.LOWER, name=f"rmse_{tissue}", meaning=f"The RMSE {where}.")
    def tissue_rmse(pair: Comparison) -> float | None:
        return float(np.sqrt(sums.mean(sums.squared))) if (sums := pair.tissue_errors.get(tissue)) else None


for _tissue in fidelity.TISSUES:
    _declare_tissue(_tissue)


@metric(Group.ERROR, needs=Needs.REFERENCE, better=Better.HIGHER)
def ssim(pair: Comparison) -> float:
    """Structural similarity to the reference, which is 1 for the same image."""
    basis = pair.basis
    return fidelity.ssim(pair.image, basis.reference, basis.depth, basis.span, basis.workers)


@metric(Group.CHANGE, needs=Needs.REFERENCE | Needs.NOISY, better=Better.LOWER)
def nmse(pair: Comparison) -> float:
    """Squared error over that of the unfiltered image. Below 1 is a gain."""
    before = Comparison(pair.basis.noisy, pair.basis).errors
    return float(np.divide(pair.errors.mean(pair.errors.squared), before.mean(before.squared)))


@metric(Group.CHANGE, needs=Needs.REFERENCE | Needs.NOISY, better=Better.HIGHER)
def nerr(pair: Comparison) -> float:
    """Share of the error at high frequencies that was removed."""
    energy = edges.high_pass_energy(pair.image, pair.basis.reference, pair.basis.workers)
    return float(1 - np.divide(energy, pair.basis.noisy_energy))


@metric(Group.CHANGE, needs=Needs.NOISY, better=Better.HIGHER)
def beta(pair: Comparison) -> float:
    """Correlation of the edges with those of the unfiltered image. 1 means that they are kept."""
    return edges.beta(pair.image, pair.basis.noisy, pair.basis.beta_threshold, pair.basis.workers)


@metric(
    Group.CHANGE,
    needs=Needs.NOISY,
    better=Better.LOWER,
    meaning=f"{summary_of(residual.detail_lost)} The filter command warns when it is high.",
)
def residual_structure(pair: Comparison) -> float:
    noise = pair.basis.noise
    found = residual.detail_lost(noise, [pair.image[z] for z in noise.probes])
    return np.nan if found is None else found.share


@metric(Group.NOISE, needs=Needs.REGIONS, unit=Unit.VALUE, better=Better.LOWER)
def noise_sd(pair: Comparison) -> float:
    """Standard deviation (SD) in a few small, very uniform regions: the best case, below the typical noise."""
    return float(pair.in_regions.sds.mean())


@metric(Group.NOISE, needs=Needs.REGIONS, better=Better.HIGHER)
def snr(pair: Comparison) -> float:
    """Signal-to-noise ratio: the mean over the SD, in the uniform regions."""
    return pair.in_regions.snr


@metric(Group.NOISE, needs=Needs.REGIONS, better=Better.HIGHER)
def cnr(pair: Comparison) -> float | None:
    """Contrast-to-noise ratio: the brightest region less the darkest, over their noise."""
    return pair.in_regions.cnr if len(pair.basis.regions) > 1 else None


@metric(Group.CHANGE, needs=Needs.REGIONS | Needs.NOISY, better=Better.HIGHER)
def snr_gain(pair: Comparison) -> float:
    """The signal-to-noise ratio in the uniform regions, over that of the unfiltered image."""
    return pair.in_regions.gain_over(pair.basis.noisy_in_regions)


@metric(Group.NOISE, needs=Needs.SPECTRUM, unit=Unit.PER_MM)
def nps_peak_frequency(pair: Comparison) -> float:
    """Where the noise power spectrum peaks."""
    frequency, power = pair.spectrum
    return float(frequency[power.argmax()]) if power.sum() > 0 else np.nan


@metric(Group.NOISE, needs=Needs.SPECTRUM, unit=Unit.PER_MM)
def nps_mean_frequency(pair: Comparison) -> float:
    """Mean frequency of the noise. Lower looks blotchier."""
    return mean_frequency(*pair.spectrum)


@metric(Group.SHARPNESS, needs=Needs.INSERTS, unit=Unit.PER_MM, better=Better.HIGHER)
def ttf_f50(pair: Comparison) -> float:
    """Where the edge response falls to half, at the faintest round insert that can be measured."""
    return pair.task.f50


@metric(Group.SHARPNESS, needs=Needs.INSERTS | Needs.SPECTRUM, better=Better.HIGHER)
def d_prime(pair: Comparison) -> float | None:
    """Detectability of a 5 mm disc of that insert's contrast."""
    return pair.task.d_prime


@metric(Group.SEGMENTATION, needs=Needs.ORGAN, unit=Unit.VALUE)
def organ_mean(pair: Comparison) -> float | None:
    """Mean of the Gaussian that fits the organ's histogram."""
    return pair.segmented.get("organ_mean")


@metric(Group.SEGMENTATION, needs=Needs.ORGAN, unit=Unit.VALUE, better=Better.LOWER)
def organ_sd(pair: Comparison) -> float | None:
    """Standard deviation of that Gaussian."""
    return pair.segmented.get("organ_sd")


@metric(Group.SEGMENTATION, needs=Needs.ORGAN, unit=Unit.VALUE)
def threshold_low(pair: Comparison) -> float | None:
    """Lower threshold of the segmentation."""
    return pair.segmented.get("threshold_low")


@metric(Group.SEGMENTATION, needs=Needs.ORGAN, unit=Unit.VALUE)
def threshold_high(pair: Comparison) -> float | None:
    """Upper threshold of the segmentation."""
    return pair.segmented.get("threshold_high")


@metric(Group.SEGMENTATION, needs=Needs.ORGAN, unit=Unit.PERCENT, better=Better.LOWER)
def overlap_error(pair: Comparison) -> float | None:
    """100% less the overlap of the thresholded volume with the organ."""
    return pair.segmented.get("overlap_error")


@metric(Group.SEGMENTATION, needs=Needs.ORGAN, unit=Unit.PERCENT, better=Better.LOWER)
def volume_difference(pair: Comparison) -> float | None:
    """Difference between the thresholded volume and the organ's."""
    return pair.segmented.get("volume_difference")
