"""Every metric, in the order of reports and CSV files. Tables and the pages' glossary come from here."""

from functools import partial

import numpy as np

from ctdenoise.metrics import edges, fidelity
from ctdenoise.metrics.baseline import RequiredInputs
from ctdenoise.metrics.measurements import ImageMeasurements
from ctdenoise.metrics.metric import METRICS, BetterDirection, Favours, MetricGroup, Unit, metric, summary_of
from ctdenoise.noise import residual
from ctdenoise.noise.blocks import mean_frequency

__all__ = ["METRICS"]


@metric(MetricGroup.ERROR, needs=RequiredInputs.REFERENCE, unit=Unit.VALUE, better=BetterDirection.LOWER)
def rmse(pair: ImageMeasurements) -> float:
    """Root mean square of the image less the reference."""
    return float(np.sqrt(pair.errors.mean(pair.errors.squared)))


@metric(MetricGroup.ERROR, needs=RequiredInputs.REFERENCE, unit=Unit.VALUE, better=BetterDirection.LOWER)
def mae(pair: ImageMeasurements) -> float:
    """Mean absolute difference from the reference."""
    return pair.errors.mean(pair.errors.absolute)


@metric(MetricGroup.ERROR, needs=RequiredInputs.REFERENCE, unit=Unit.VALUE, favours=Favours.UNFILTERED)
def bias(pair: ImageMeasurements) -> float:
    """Mean of the image less the reference."""
    return pair.errors.mean(pair.errors.total)


@metric(MetricGroup.ERROR, needs=RequiredInputs.REFERENCE, unit=Unit.DECIBEL, better=BetterDirection.HIGHER)
def psnr(pair: ImageMeasurements) -> float:
    """Peak signal-to-noise ratio: the reference's range over the RMSE."""
    low, high = pair.baseline.span
    return float(20 * np.log10((high - low) / np.sqrt(pair.errors.mean(pair.errors.squared))))


@metric(MetricGroup.ERROR, needs=RequiredInputs.REFERENCE, unit=Unit.VALUE, better=BetterDirection.LOWER)
def slab_rms(pair: ImageMeasurements) -> float:
    """Root mean square over slabs of their mean absolute difference, by which Mendrik ranks filters."""
    slabs = pair.slab_differences
    return float(np.sqrt(np.nansum(slabs**2) / np.sum(~np.isnan(slabs))))


def _declare_tissue(tissue: str) -> None:
    in_tissue = partial(metric, MetricGroup.TISSUE, needs=RequiredInputs.REFERENCE, unit=Unit.VALUE)
    where = f"where the reference is {tissue.replace('_', ' ')}"

    @in_tissue(favours=Favours.UNFILTERED, name=f"bias_{tissue}", meaning=f"The bias {where}.")
    def tissue_bias(pair: ImageMeasurements) -> float | None:
        return sums.mean(sums.total) if (sums := pair.tissue_errors.get(tissue)) else None

    @in_tissue(better=BetterDirection.LOWER, name=f"rmse_{tissue}", meaning=f"The RMSE {where}.")
    def tissue_rmse(pair: ImageMeasurements) -> float | None:
        return float(np.sqrt(sums.mean(sums.squared))) if (sums := pair.tissue_errors.get(tissue)) else None


for _tissue in fidelity.TISSUES:
    _declare_tissue(_tissue)


@metric(MetricGroup.ERROR, needs=RequiredInputs.REFERENCE, better=BetterDirection.HIGHER)
def ssim(pair: ImageMeasurements) -> float:
    """Structural similarity to the reference, which is 1 for the same image."""
    baseline = pair.baseline
    return fidelity.ssim(pair.image, baseline.reference, baseline.depth, baseline.span, baseline.workers)


@metric(MetricGroup.CHANGE, needs=RequiredInputs.REFERENCE | RequiredInputs.NOISY, better=BetterDirection.LOWER)
def nmse(pair: ImageMeasurements) -> float:
    """Squared error over that of the unfiltered image. Below 1 is a gain."""
    before = ImageMeasurements(pair.baseline.noisy, pair.baseline).errors
    return float(np.divide(pair.errors.mean(pair.errors.squared), before.mean(before.squared)))


@metric(MetricGroup.CHANGE, needs=RequiredInputs.REFERENCE | RequiredInputs.NOISY, better=BetterDirection.HIGHER)
def nerr(pair: ImageMeasurements) -> float:
    """Share of the error at high frequencies that was removed."""
    energy = edges.high_pass_energy(pair.image, pair.baseline.reference, pair.baseline.workers)
    return float(1 - np.divide(energy, pair.baseline.noisy_energy))


@metric(MetricGroup.CHANGE, needs=RequiredInputs.NOISY, favours=Favours.UNFILTERED)
def beta(pair: ImageMeasurements) -> float:
    """Correlation of the edges with those of the unfiltered image. 1 means that they are kept."""
    return edges.beta(pair.image, pair.baseline.noisy, pair.baseline.beta_threshold, pair.baseline.workers)


@metric(
    MetricGroup.CHANGE,
    needs=RequiredInputs.NOISY,
    favours=Favours.UNFILTERED,
    meaning=f"{summary_of(residual.detail_lost)} The filter command warns when it is high.",
)
def residual_structure(pair: ImageMeasurements) -> float:
    noise = pair.baseline.noise
    found = residual.detail_lost(noise, [pair.image[z] for z in noise.probes])
    return np.nan if found is None else found.share


@metric(MetricGroup.NOISE, needs=RequiredInputs.REGIONS, unit=Unit.VALUE, favours=Favours.SMOOTHEST)
def noise_sd(pair: ImageMeasurements) -> float:
    """Standard deviation (SD) in a few small, very uniform regions. Other tissue may be noisier or quieter."""
    return float(pair.in_regions.sds.mean())


@metric(MetricGroup.NOISE, needs=RequiredInputs.REGIONS, favours=Favours.SMOOTHEST)
def snr(pair: ImageMeasurements) -> float:
    """Signal-to-noise ratio: the mean over the SD, in the uniform regions."""
    return pair.in_regions.snr


@metric(MetricGroup.NOISE, needs=RequiredInputs.REGIONS, favours=Favours.SMOOTHEST)
def cnr(pair: ImageMeasurements) -> float | None:
    """Contrast-to-noise ratio: the brightest region less the darkest, over their noise."""
    return pair.in_regions.cnr if len(pair.baseline.regions) > 1 else None


@metric(MetricGroup.CHANGE, needs=RequiredInputs.REGIONS | RequiredInputs.NOISY, favours=Favours.SMOOTHEST)
def snr_gain(pair: ImageMeasurements) -> float:
    """The signal-to-noise ratio in the uniform regions, over that of the unfiltered image."""
    return pair.in_regions.gain_over(pair.baseline.noisy_in_regions)


@metric(MetricGroup.NOISE, needs=RequiredInputs.SPECTRUM, unit=Unit.PER_MM)
def nps_peak_frequency(pair: ImageMeasurements) -> float:
    """Where the noise power spectrum peaks."""
    frequency, power = pair.spectrum
    return float(frequency[power.argmax()]) if power.sum() > 0 else np.nan


@metric(MetricGroup.NOISE, needs=RequiredInputs.SPECTRUM, unit=Unit.PER_MM)
def nps_mean_frequency(pair: ImageMeasurements) -> float:
    """Mean frequency of the noise. Lower looks blotchier."""
    return mean_frequency(*pair.spectrum)


@metric(MetricGroup.SHARPNESS, needs=RequiredInputs.INSERTS, unit=Unit.PER_MM, favours=Favours.UNFILTERED)
def ttf_f50(pair: ImageMeasurements) -> float:
    """Where the edge response falls to half, at the faintest round insert that can be measured."""
    return pair.task.f50


@metric(MetricGroup.SHARPNESS, needs=RequiredInputs.INSERTS | RequiredInputs.SPECTRUM, better=BetterDirection.HIGHER)
def d_prime(pair: ImageMeasurements) -> float | None:
    """Detectability of a 5 mm disc of that insert's contrast."""
    return pair.task.d_prime


@metric(MetricGroup.SEGMENTATION, needs=RequiredInputs.ORGAN, unit=Unit.VALUE)
def organ_mean(pair: ImageMeasurements) -> float | None:
    """Mean of the Gaussian that fits the organ's histogram."""
    return pair.segmented.get("organ_mean")


@metric(MetricGroup.SEGMENTATION, needs=RequiredInputs.ORGAN, unit=Unit.VALUE, favours=Favours.SMOOTHEST)
def organ_sd(pair: ImageMeasurements) -> float | None:
    """Standard deviation of that Gaussian."""
    return pair.segmented.get("organ_sd")


@metric(MetricGroup.SEGMENTATION, needs=RequiredInputs.ORGAN, unit=Unit.VALUE)
def threshold_low(pair: ImageMeasurements) -> float | None:
    """Lower threshold of the segmentation."""
    return pair.segmented.get("threshold_low")


@metric(MetricGroup.SEGMENTATION, needs=RequiredInputs.ORGAN, unit=Unit.VALUE)
def threshold_high(pair: ImageMeasurements) -> float | None:
    """Upper threshold of the segmentation."""
    return pair.segmented.get("threshold_high")


@metric(MetricGroup.SEGMENTATION, needs=RequiredInputs.ORGAN, unit=Unit.PERCENT, better=BetterDirection.LOWER)
def overlap_error(pair: ImageMeasurements) -> float | None:
    """100% less the overlap of the thresholded volume with the organ."""
    return pair.segmented.get("overlap_error")


@metric(MetricGroup.SEGMENTATION, needs=RequiredInputs.ORGAN, unit=Unit.PERCENT, better=BetterDirection.LOWER)
def volume_difference(pair: ImageMeasurements) -> float | None:
    """Difference between the thresholded volume and the organ's."""
    return pair.segmented.get("volume_difference")
