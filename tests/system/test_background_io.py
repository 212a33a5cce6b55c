import numpy as np
import pytest
from helpers import save_nifti, voxels

import ctdenoise
from ctdenoise.system.background_io import in_background, read_ahead


@pytest.mark.parametrize("max_pending", [0, 1, 4])
def test_items_are_consumed_in_order_and_a_fault_reaches_the_caller(max_pending):
    def consume(item):
        if item == 6:
            raise OSError("full")
        done.append(item)

    done = []
    with pytest.raises(OSError, match="full"), in_background(consume, max_pending) as hand_over:
        for item in range(7):
            hand_over(item)
    assert done == list(range(6))


def test_each_range_is_read_once_and_in_order():
    asked = []
    with read_ahead(lambda *bounds: asked.append(bounds) or bounds, 10) as read:
        assert [read(*bounds) for bounds in ((0, 4), (4, 8), (8, 10))] == asked == [(0, 4), (4, 8), (8, 10)]


def test_overlapped_stages_give_the_voxels_of_one_thread(noisy_body, monkeypatch):
    monkeypatch.setattr("ctdenoise.engine.plan._SLAB_VOXELS", 3 * 64 * 80)
    path = save_nifti("a.nii.gz", noisy_body.data)
    for threads in (1, 2):
        assert ctdenoise.filter_file(path, f"{threads}.nii.gz", dims=2, threads=threads)["slab_slices"] == 3
    np.testing.assert_array_equal(voxels("1.nii.gz"), voxels("2.nii.gz"))
