"""Many scans: find them, run them locally or on a cluster, and skip what is done."""
