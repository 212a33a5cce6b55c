"""DICOM: find the files, sort them into stacks, decode them, and write a derived series."""
