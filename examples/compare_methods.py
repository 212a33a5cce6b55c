"""Halve a scan's dose, filter it in three ways, and keep the best.

python examples/compare_methods.py sample_data/dicom best.nii.gz
"""

import sys

import ctdenoise

full = ctdenoise.read(sys.argv[1])
low = ctdenoise.simulate_lowdose(full, dose_fraction=0.5, seed=1)
filtered = {name: low.with_data(ctdenoise.denoise(low.data, low.spacing, name)) for name in ("hdcs", "eed", "rpm")}

results = ctdenoise.evaluate(filtered.values(), reference=full, noisy=low)["results"]
errors = {name: result["metrics"]["rmse"] for name, result in zip(filtered, results, strict=True)}
for name, error in errors.items():
    print(f"{name}: {error:.1f} HU")
ctdenoise.write(filtered[min(errors, key=errors.get)], sys.argv[2])
