"""One module or folder per format, listed in `registry`, behind `reading.open_image` and `writing.ImageOutput`."""
