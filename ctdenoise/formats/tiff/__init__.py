"""TIFF: one stack, or a folder of numbered slices. tifffile reads and writes the files."""
