"""The scans of an archive: finding, describing and choosing them. `info` and `batch` both do."""
