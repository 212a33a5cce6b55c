#!/bin/sh
# Remakes this folder: a synthetic chest with CT noise of 50 HU. No patient is in it.
set -eu
cd "$(dirname "$0")"
ctdenoise phantom body noise_free.nii.gz --mask liver_mask.nii.gz --force
ctdenoise simulate-lowdose noise_free.nii.gz low_dose.nii.gz --noise 50 --seed 1 --no-report --force
ctdenoise simulate-lowdose noise_free.nii.gz dicom --noise 50 --seed 1 --no-report --force
