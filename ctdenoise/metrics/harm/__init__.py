"""What a filter destroys or invents, measured with structures that are put into the scan."""
