"""First-order and co-occurrence features of small regions, by pyradiomics. `concordance.py` runs this.

It imports nothing of ctdenoise, so that pyradiomics can have an environment of its own. The first argument is a
.npy file of (region, z, y, x) in HU. The second is the .npz file that gets a column for each feature.
"""

import sys

import numpy as np
import SimpleITK
from radiomics.firstorder import RadiomicsFirstOrder
from radiomics.glcm import RadiomicsGLCM

FIRST_ORDER = ("Mean", "10Percentile", "90Percentile", "Variance", "Skewness", "Kurtosis", "Entropy", "Uniformity")
CO_OCCURRENCE = ("Contrast", "Correlation", "DifferenceAverage", "Idm", "JointEnergy", "JointEntropy")


def features(region: np.ndarray) -> dict[str, float]:
    image, whole = (SimpleITK.GetImageFromArray(each) for each in (region, np.ones(region.shape, np.uint8)))
    found = {}
    for family, names in ((RadiomicsFirstOrder, FIRST_ORDER), (RadiomicsGLCM, CO_OCCURRENCE)):
        calculator = family(image, whole, binWidth=25)
        for name in names:
            calculator.enableFeatureByName(name)
        found |= {name: float(value) for name, value in calculator.execute().items()}
    return found


if __name__ == "__main__":
    rows = [features(region) for region in np.load(sys.argv[1])]
    np.savez(sys.argv[2], **{name: [row[name] for row in rows] for name in rows[0]})
