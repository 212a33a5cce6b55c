"""What the fits learn from."""

import numpy as np
import pytest
from scipy import ndimage

from ctdenoise.system.resources import Workers
from ctdenoise.training import other_cases
from ctdenoise.training.cases import Patient, split
from ctdenoise.training.inserts import detectability


def patients(count, is_ct):
    return [Patient(f"{is_ct}{k}", np.full((1, 1, 1), 2 * k + is_ct), (k + 1.0, 1, 1), is_ct) for k in range(count)]


@pytest.mark.parametrize(("ct", "others", "held_out"), [(10, 0, [1, 1]), (10, 1, [1, 1]), (5, 5, [1, 0]), (1, 0, [])])
def test_a_fifth_of_each_kind_is_held_out(ct, others, held_out):
    seen, unseen = split(patients(ct, True) + patients(others, False))
    assert [each.is_ct for each in unseen] == held_out
    assert len(seen) + len(unseen) == ct + others and not {e.name for e in seen} & {e.name for e in unseen}


def test_one_of_two_scans_is_held_out_whatever_their_kinds():
    assert list(map(len, split(patients(1, True) + patients(1, False)))) == [1, 1]


def test_detectability_is_that_of_a_matched_filter():
    noise, added = np.random.default_rng(0).normal(0, 10, (8, 64, 64)), np.zeros((8, 64, 64))
    added[4, 30:34, 30:34] = 20
    assert detectability(added, noise) == pytest.approx(np.linalg.norm(added) / 10, rel=0.05)
    coarse = ndimage.gaussian_filter(noise, (0, 2, 2))
    assert detectability(added, coarse * 10 / coarse.std()) < 0.4 * detectability(added, noise)


def test_a_single_mr_scan_gives_every_third_of_the_other_cases(monkeypatch):
    monkeypatch.setattr(other_cases, "_other_case", lambda patient, *_: patient.is_ct)
    assert list(other_cases.other_cases(patients(9, True) + patients(1, False), 9, 0, None)) == [False, True, True] * 3


def test_cases_from_mr_show_its_anatomy_in_any_units():
    stripes = np.broadcast_to(np.arange(300) // 150 * 1e-3, (10, 300, 300))
    scan = Patient("mr", stripes + np.random.default_rng(0).normal(0, 1e-5, stripes.shape), (1, 1, 1), False)
    anatomy, own_noise = other_cases._with_other_gamma(scan, np.random.default_rng(0))
    assert anatomy[..., :5].mean() < 0.2 and anatomy[..., -5:].mean() > 0.9 and 0 < own_noise < 0.01
    (case,) = other_cases.other_cases([scan], 1, 0, Workers(1))
    assert np.isfinite(case.truth).all() and not case.scan.is_ct and 0.8 < case.share <= 1
