"""Input files made without ctdenoise's own writers, and other programs."""

import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

import ctdenoise

COMMAND = [sys.executable, "-m", "ctdenoise"]
AORTA = {"chest": np.s_[:24, 252:272, 266:286], "abdomen": np.s_[:24, 282:292, 250:260]}
AXIAL = (1, 0, 0, 0, 1, 0)


def tool(name, *arguments, check=True):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return subprocess.run([name, *map(str, arguments)], capture_output=True, text=True, errors="replace", check=check)


def validation_errors(path):
    return {line for line in tool("dciodvfy", path, check=False).stderr.splitlines() if line.startswith("Error")}


def item(**values):
    """A sequence of one item."""
    dataset = Dataset()
    dataset.update(values)
    return [dataset]


def hounsfield(shape=(6, 32, 48), seed=0):
    """Air on one side, tissue and a bone, with noise, within 12 bits."""
    values = np.random.default_rng(seed).normal(40, 20, shape)
    values[..., :8] -= 940
    values[:, 10:14, 30:36] += 900
    return np.rint(values).astype(np.int16)


def slices(values, orientation=AXIAL, step=2.0, heights=None, **elements):
    """One CT dataset for each plane: unsigned, 12 bits, intercept −1024."""
    normal = np.cross(orientation[:3], orientation[3:])
    shared = {key: uid.generate_uid() for key in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")}
    datasets = []
    for z, plane in enumerate(values):
        position = np.array([-20.0, 30.0, 100.0]) + normal * (z * step if heights is None else heights[z])
        dataset = Dataset()
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.update(
            {"SOPClassUID": uid.CTImageStorage, "SOPInstanceUID": uid.generate_uid(), "Modality": "CT", **shared}
            | {"PatientName": "Secret^Name", "PatientID": "SECRET-ID", "SeriesNumber": 2, "InstanceNumber": z + 1}
            | {"ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"], "PixelSpacing": [0.5, 0.75], "SliceThickness": 5}
            | {"ImagePositionPatient": [f"{value:.6f}" for value in position]}
            | {"ImageOrientationPatient": [f"{value:.8f}" for value in orientation]}
            | {"Rows": plane.shape[0], "Columns": plane.shape[1], "SamplesPerPixel": 1}
            | {"PhotometricInterpretation": "MONOCHROME2", "BitsAllocated": 16, "BitsStored": 12, "HighBit": 11}
            | {"PixelRepresentation": 0, "RescaleSlope": 1, "RescaleIntercept": -1024}
            | {"PixelData": (plane + 1024).astype("<u2").tobytes(), **elements}
        )
        datasets.append(dataset)
    return datasets


def as_signed(datasets, values):
    for dataset, plane in zip(datasets, values, strict=True):
        dataset.update({"PixelRepresentation": 1, "BitsStored": 16, "HighBit": 15, "RescaleIntercept": 0})
        dataset.PixelData = plane.astype("<i2").tobytes()
    return datasets


def save(datasets, folder="series", name="{}.dcm"):
    for k, dataset in enumerate(datasets):
        path = Path(folder, name.format(k))
        path.parent.mkdir(parents=True, exist_ok=True)
        dataset.save_as(path, enforce_file_format=True)
    return Path(folder)


def save_nifti(path, values, affine=None):
    """`values` is (z, y, x)."""
    nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4) if affine is None else affine, dtype=values.dtype), path)
    return Path(path)


def voxels(path):
    return np.asarray(nibabel.load(path, mmap=False).dataobj).T


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def central_error(image, truth):
    return rms((image - truth)[4:-4, 128:384, 128:384])


def save_water(path):
    """A small CT of noisy water in air, with room for the harm suite."""
    water = np.pad(np.zeros((8, 112, 112)), ((0, 0), (16, 16), (16, 16)), constant_values=-1000)
    noisy = water + np.random.default_rng(0).normal(0, 20, water.shape)
    ctdenoise.write(ctdenoise.Volume.from_array(noisy.astype("f4"), (3.0, 1.0, 1.0)), path)
    return path
