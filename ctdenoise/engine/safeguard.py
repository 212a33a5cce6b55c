"""Find how much of what a filter would remove is noise, so that the rest can be put back.

If r is what is removed and n the noise, the error is least when the share <n, r> / <r, r> of r stays removed, and it
is below the input's up to twice that share. n is not known, but by Stein's lemma <n, r> is how strongly r follows a
little more noise of the same kind.
"""

from collections.abc import Callable

import numpy as np

from ctdenoise.engine.trial_regions import TrialBox, trial_boxes
from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Scan

_NUDGE = 0.25  # noise SDs
# How many times the best share may stay removed. Near its least the error hardly changes, and a trial is rough.
NEAR_BEST, NO_WORSE = 1.1, 1.5
_BODY_PIXELS = (0.3, 1.5)  # mm


def needs_trial(scan: Scan) -> bool:
    """The automatic settings were fitted on CT of the body, and are tried first on anything else."""
    is_body_ct = scan.is_ct and _BODY_PIXELS[0] < scan.pixel < _BODY_PIXELS[1]
    return scan.measured.lattice.repeats_pixels or not (is_body_ct and scan.measured.is_sure_of_level)


def _synthetic_noise(scan: Scan, random: np.random.Generator) -> Array:
    """With the measured correlation along each axis, and the local SD."""
    model = scan.measured
    noise: Array = random.standard_normal(scan.shape, np.float32)
    along_z, *in_plane = model.correlation
    correlations = [each if model.grain == 1 else max(each, 0.05) ** (model.grain**-2) for each in in_plane]
    correlations.insert(model.axis, along_z)
    for axis, (size, correlation) in enumerate(zip(scan.shape, np.clip(correlations, -0.5, 0.98), strict=True)):
        # A spectrum of exp(width × cos ω) has this correlation between neighbours.
        width = correlation * (2 - correlation**2) / (1 - correlation**2)
        gain = np.exp(width / 2 * (np.cos(2 * np.pi * np.fft.rfftfreq(size)) - 1)).astype(np.float32)
        noise = np.fft.irfft(np.fft.rfft(noise, axis=axis) * gain.reshape(-1, *[1] * (2 - axis)), size, axis)
    return np.asarray(noise * np.float32(scan.level / noise.std()) * model.field.planes(0, scan.shape[0]))


def share_to_put_back(scan: Scan, filtered: Callable[[TrialBox, Array], Array], margin: float = NEAR_BEST) -> float:
    """`filtered` runs the filter, with nothing put back, on values in the place of a box."""
    random, of_noise, in_all = np.random.default_rng(0), 0.0, 0.0
    for box in trial_boxes(scan):
        noise = _synthetic_noise(box.scan, random)
        removed, nudged = (each - filtered(box, each) for each in (box.image, box.image + np.float32(_NUDGE) * noise))
        of_noise += np.nansum(noise * (nudged - removed).astype(float)) / _NUDGE
        in_all += np.nansum(removed.astype(float) ** 2)
    return round(float(np.clip(1 - margin * of_noise / in_all, 0, 1)), 3) if in_all else 0.0
