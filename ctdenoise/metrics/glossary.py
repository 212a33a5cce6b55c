"""A line on each metric, for tables and pages."""

MEANINGS = {
    "rmse": "Root mean square difference from the reference. Lower is better.",
    "mae": "Mean absolute difference from the reference.",
    "bias": "Mean of the image less the reference. 0 means that values are kept.",
    "psnr": "Peak signal-to-noise ratio in dB. Higher is better.",
    "ssim": "Structural similarity to the reference. 1 is identical.",
    "slab_rms": "RMS over slabs of the mean absolute difference, as Mendrik ranks filters.",
    "nmse": "Squared error over that of the unfiltered image. Below 1 is a gain.",
    "nerr": "Share of the high-frequency error that was removed. 1 is all.",
    "beta": "Correlation of the edges with those of the unfiltered image. 1 means that they are kept.",
    "residual_structure": "What was removed at edges beyond the noise, in noise SDs. Above 0.75 is anatomy.",
    "noise_sd": "Standard deviation in the uniform regions.",
    "snr": "Mean over SD in the uniform regions.",
    "cnr": "Contrast between the brightest and darkest region, over their noise.",
    "snr_gain": "SNR over that of the unfiltered image.",
    "nps_peak_frequency": "Where the noise power peaks, in 1/mm.",
    "nps_mean_frequency": "Mean frequency of the noise, in 1/mm. Lower looks blotchier.",
    "ttf_f50": "Where the faintest insert's edge response falls to half, in 1/mm. Higher is sharper.",
    "d_prime": "Detectability of a 5 mm disc of the faintest insert's contrast.",
    "organ_mean": "Mean of the Gaussian fitted to the organ's histogram.",
    "organ_sd": "SD of that Gaussian.",
    "threshold_low": "Lower threshold of the segmentation.",
    "threshold_high": "Upper threshold of the segmentation.",
    "overlap_error": "100% less the overlap of the thresholded volume with the organ.",
    "volume_difference": "Difference between the thresholded volume and the organ's, in percent.",
    **{
        f"{metric}_{tissue}": f"The {name} where the reference is {tissue.replace('_', ' ')}."
        for tissue in ("lung", "fat", "soft_tissue", "bone")
        for metric, name in (("bias", "bias"), ("rmse", "RMSE"))
    },
}
