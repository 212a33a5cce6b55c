"""CPUs, memory limits, and outputs that are whole or absent."""
