"""The `filter` command, from paths to a report."""
