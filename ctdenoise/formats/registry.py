"""The list of formats. A file belongs to the first one that recognises it."""

from ctdenoise.formats.analyze import Analyze
from ctdenoise.formats.dicom.format import Dicom
from ctdenoise.formats.format import Format
from ctdenoise.formats.metaimage import MetaImage
from ctdenoise.formats.nifti import Nifti
from ctdenoise.formats.nrrd import Nrrd
from ctdenoise.formats.tiff.format import Tiff

UNNAMED = Dicom()  # of an output whose name has no suffix, and of an input that nothing recognises
PIPED = Nifti()  # of standard input and output

ALL: tuple[Format, ...] = (UNNAMED, Analyze(), PIPED, MetaImage(), Nrrd(), Tiff())
WRITTEN = {format.name: format for format in ALL if format.is_written}
READ_TITLES = ", ".join(format.title for format in ALL)
