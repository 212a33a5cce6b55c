"""Measures of an image, with and without a reference. NaN marks a voxel that does not count."""
