"""`evaluate --body`, and the warning that leads to it."""

import numpy as np
import pytest
from helpers import rms
from scipy import ndimage

import ctdenoise
from ctdenoise.metrics.body import body_in

Y, X = np.ogrid[-80:80, -80:80]  # pixels of 2 mm
BODY = np.hypot(Y / 40, X / 55) < 1


def chest():
    plane = np.where(BODY, 30.0, -1000)
    plane[np.hypot(Y, X - 32) < 20] = -850  # a lung, 6 mm under the skin
    plane[np.hypot(Y, X + 30) < 6] = -1000  # gas
    plane[128:140, 40:120] = 300  # a table, with foam inside
    plane[130:138, 42:118] = -880
    return plane


def test_the_body_has_its_lungs_and_gas_and_no_table():
    assert np.count_nonzero(body_in(chest(), (2, 2)) != BODY) < 0.02 * BODY.sum()
    assert body_in(chest()[60:100, 60:115], (2, 2)).all()  # a field of view that cuts the lung open


@pytest.mark.parametrize("offset", [0, 1024])
def test_blurred_padding_is_noticed_and_the_body_leaves_it_out(offset):
    def measured(image, **options):
        found = ctdenoise.evaluate(
            [noisy + offset, image + offset], reference=truth + offset, spacing=(2, 2, 2), **options
        )
        return found["results"][1]["metrics"]["rmse"], [note for note in found["warnings"] if "--body" in note]

    is_padding, left = np.hypot(Y, X) > 78, np.stack([X + 0 * Y < 0] * 2)
    truth = np.stack([np.where(is_padding, -3024, np.where(BODY & (Y > 20), -100, chest()))] * 2)
    noisy = truth + ~is_padding * np.where(left, 10, 20) * np.random.default_rng(0).normal(size=truth.shape)
    blurred = np.where(np.hypot(Y, X) > 70, ndimage.gaussian_filter(noisy, (0, 1, 1)), noisy)

    error, notes = measured(blurred)
    assert error > 50 and len(notes) == 1 and not measured(noisy)[1]
    assert measured(blurred, body=True) == (pytest.approx(rms((noisy - truth)[:, BODY]), rel=0.01), [])
    assert measured(blurred, body=True, mask=left)[0] == pytest.approx(10, rel=0.03)


def test_the_body_needs_ct_and_a_patient():
    noise = np.random.default_rng(0).normal(0, 10, (2, 64, 64))
    for level, cause in ((5000, "not known to be CT"), (-1000, "No patient")):
        with pytest.raises(ctdenoise.CtdenoiseError, match=cause):
            ctdenoise.evaluate(noise + level, spacing=(1, 1, 1), body=True)


def test_a_gaussian_on_a_real_padded_scan(real):
    full = ctdenoise.read(real / "patients/lidc_0001.nii.gz")
    truth = ctdenoise.Volume.from_array(full.data[:2], full.spacing)
    whole, inside = (
        ctdenoise.evaluate(ndimage.gaussian_filter(truth.data, (0, 1, 1)), reference=truth, body=body)
        for body in (False, True)
    )
    assert "The padding" in whole["warnings"][0] and not inside["warnings"]
