"""The inheritance principle of BIDS."""

import json
from pathlib import Path

from helpers import hounsfield, save_nifti


def test_a_result_gets_the_sidecars_that_its_scan_inherits(run):
    def batch(status=0):
        return run("batch", "in", "--output-dir", "out", "--strength", 0, *select, status=status).stderr

    select, scan = ["--select", "maker=acme"], "sub-1/ses-a/dwi/sub-1_ses-a_acq-x_dwi"
    texts = {
        "dwi.json": '{"Outside": 1}',
        "in/dwi.json": '{"Manufacturer": "Acme", "EchoTime": 1, "FlipAngle": 1}',
        "in/dwi.bval": "0 1000",
        "in/dwi.bvec": "top",
        "in/acq-y_dwi.json": '{"OtherEntity": 1}',
        "in/T1w.json": '{"OtherSuffix": 1}',
        "in/sub-1/sub-1_acq-x_dwi.json": '{"EchoTime": 2, "FlipAngle": 2}',
        "in/sub-1/ses-a/sub-1_ses-a_dwi.bvec": "session",
        f"in/{scan}.json": '{"FlipAngle": 3}',
    }
    Path("in", scan).parent.mkdir(parents=True)
    save_nifti(f"in/{scan}.nii", hounsfield())
    for name, text in texts.items():
        Path(name).write_text(text)
    batch()
    assert json.loads(Path(f"out/{scan}.json").read_text()) == {"Manufacturer": "Acme", "EchoTime": 2, "FlipAngle": 3}
    assert [Path(f"out/{scan}.{suffix}").read_text() for suffix in ("bval", "bvec")] == ["0 1000", "session"]
    assert "1 skipped" in batch()
    Path("in/dwi.bval").write_text("0 2000")
    assert "1 done" in batch() and Path(f"out/{scan}.bval").read_text() == "0 2000"
    Path("in/dwi.json").write_text("{,}")
    select = []
    assert "in/dwi.json is not a valid JSON object" in batch(status=1)
