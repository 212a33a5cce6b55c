"""Stands for any outside denoiser: it reads one NIfTI file and writes another.

ctdenoise harm scan.nii.gz --command 'python examples/median.py {input} {output}'
"""

import sys

import SimpleITK as sitk

sitk.WriteImage(sitk.Median(sitk.ReadImage(sys.argv[1]), [1, 1, 0]), sys.argv[2])
