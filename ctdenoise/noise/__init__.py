"""The level, texture and map of a scan's noise, measured from the scan alone."""
