"""One module per format, behind `reading.open_image` and `writing.ImageOutput`."""
