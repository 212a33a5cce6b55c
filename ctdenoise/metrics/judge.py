"""Measure any number of images against the same reference, with the same choices."""

from itertools import combinations
from typing import Any

import numpy as np

from ctdenoise.image.source import ArraySource, Source
from ctdenoise.image.volume import Array, Volume
from ctdenoise.metrics import edges, fidelity, regions, segmentation, transfer
from ctdenoise.metrics.images import value_span
from ctdenoise.metrics.regions import Region
from ctdenoise.noise.blocks import detrended
from ctdenoise.noise.model import measure_noise
from ctdenoise.noise.residual import residual_structure
from ctdenoise.noise.spectrum import mean_frequency, radial_spectrum
from ctdenoise.system.resources import Workers


class Judge:
    """Images come from `measured_image`. Regions and inserts are found once, in the best image at hand."""

    def __init__(
        self,
        grid: Source,
        first: Array,
        workers: Workers,
        reference: Array | None = None,
        noisy: Array | None = None,
        organ: Array | None = None,
        rois: list[Region] | None = None,
    ) -> None:
        self._reference, self._noisy, self._organ, self._workers = reference, noisy, organ, workers
        self._depth, self._spacing, self._is_ct = grid.header.shape[0], grid.header.spacing[1:], grid.is_ct
        guide, rough = first if reference is None else reference, first if noisy is None else noisy
        self.regions = rois or regions.find_regions(guide, rough, self._is_ct)
        self._spectrum_regions = regions.find_spectrum_regions(guide, rough, self._is_ct)
        self._inserts = transfer.find_inserts(transfer.mean_plane(guide), self._spacing, self._is_ct)
        self.choices: dict[str, Any] = {
            "regions": [region._asdict() for region in self.regions],
            "nps_regions": [region._asdict() for region in self._spectrum_regions],
            "inserts": [insert._asdict() for insert in self._inserts],
        }
        if self._inserts:
            self.choices |= {"task_diameter_mm": transfer.TASK_DIAMETER, "eye_peak_per_mm": transfer.EYE_PEAK}
        if organ is not None:
            self.choices["threshold_sds"] = segmentation.THRESHOLD_SDS
        if reference is not None:
            self._span = value_span(reference)
            self.choices |= {
                "data_range": self._span[1] - self._span[0],
                "ssim_sigma": fidelity.SSIM_SIGMA,
                "ssim_dims": fidelity.ssim_dims(self._depth),
                "slab_slices": fidelity.slab_depth(len(reference)),
                **({"tissues_hu": fidelity.TISSUES} if self._is_ct else {}),
            }
        if noisy is not None:
            self._model = measure_noise(ArraySource(Volume.from_array(noisy, grid.header.spacing)), workers)
            self.choices["beta_threshold"] = edges.beta_threshold(noisy)
        if noisy is not None and reference is not None:
            self._noisy_sums = fidelity.error_sums(noisy, reference, False, workers).sum((0, 1))
            self._noisy_energy = edges.high_pass_energy(noisy, reference, workers)
            self.choices["nerr_cutoff"] = edges.NERR_CUTOFF

    def _against_reference(self, image: Array, reference: Array) -> tuple[dict[str, Any], Array]:
        sums = fidelity.error_sums(image, reference, self._is_ct, self._workers)
        metrics = fidelity.errors(sums, self.choices["data_range"])
        metrics["ssim"] = fidelity.ssim(image, reference, self._depth, self._span, self._workers)
        if self._noisy is not None:
            with np.errstate(invalid="ignore", divide="ignore"):
                metrics["nmse"] = metrics["rmse"] ** 2 * self._noisy_sums[0] / self._noisy_sums[3]
                energy = edges.high_pass_energy(image, reference, self._workers)
                metrics["nerr"] = 1 - np.float64(energy) / self._noisy_energy
        return metrics, fidelity.slab_differences(sums)

    def texture(self, image: Array) -> dict[str, Any]:
        """The curves `nps` and `ttf` where there are regions and inserts for them, and their `metrics`."""
        nps, result = None, dict[str, Any](metrics={})
        if self._spectrum_regions:
            blocks = detrended(np.array([region.of(image) for region in self._spectrum_regions]))
            nps = radial_spectrum(blocks, self._spacing)
            result["nps"] = {"frequency": nps[0], "power": nps[1]}
            result["metrics"]["nps_peak_frequency"] = nps[0][nps[1].argmax()] if nps[1].sum() > 0 else np.nan
            result["metrics"]["nps_mean_frequency"] = mean_frequency(*nps)
        if self._inserts:
            plane, result["ttf"] = transfer.mean_plane(image), []
            for insert in self._inserts:
                curve = transfer.transfer_function(plane, insert, self._spacing)
                entry = {"contrast": insert.contrast, "f50": transfer.half_frequency(*curve)}
                if nps:
                    entry["d_prime"] = transfer.detectability(insert.contrast, curve, nps)
                result["ttf"].append(entry | {"frequency": curve[0], "ttf": curve[1]})
            faintest = min(result["ttf"], key=lambda entry: abs(entry["contrast"]))
            result["metrics"]["ttf_f50"] = faintest["f50"]
            result["metrics"] |= {"d_prime": faintest["d_prime"]} if nps else {}
        return result

    def measure(self, image: Array) -> dict[str, Any]:
        metrics: dict[str, Any] = {}
        result: dict[str, Any] = {"metrics": metrics}
        if self._reference is not None:
            found, result["slab_differences"] = self._against_reference(image, self._reference)
            metrics |= found
        if self._noisy is not None:
            metrics["beta"] = edges.beta(image, self._noisy, self.choices["beta_threshold"], self._workers)
            metrics["residual_structure"] = residual_structure(self._model, [image[z] for z in self._model.probes])
        if self.regions:
            metrics |= regions.region_metrics(image, self._noisy, self.regions)
            means, sds = regions.region_statistics(image, self.regions)
            result["regions"] = [{"mean": mean, "sd": sd} for mean, sd in zip(means, sds, strict=True)]
        curves = self.texture(image)
        metrics |= curves.pop("metrics")
        result |= curves
        if self._organ is not None:
            metrics |= segmentation.segmentation_metrics(image, self._organ)
        return result


def compare(results: list[dict[str, Any]]) -> dict[str, Any]:
    """Mendrik's ranking by slab RMS, and a paired t-test for each two results."""
    ranked = sorted(results, key=lambda result: np.nan_to_num(result["metrics"]["slab_rms"], nan=np.inf))
    for rank, result in enumerate(ranked, 1):
        result["rank"] = rank
    tests = []
    for first, second in combinations(results, 2):
        t, p = fidelity.paired_t_test(first["slab_differences"], second["slab_differences"])
        tests.append({"first": first["path"], "second": second["path"], "t": t, "p": p})
    return {"ranking": [result["path"] for result in ranked], "t_tests": tests}
