"""The list of formats. A file belongs to the first one that recognises it."""

from ctdenoise.formats.analyze import Analyze
from ctdenoise.formats.dicom.format import Dicom
from ctdenoise.formats.format import Format
from ctdenoise.formats.itk import ITK_FORMATS
from ctdenoise.formats.metaimage import MetaImage
from ctdenoise.formats.nifti import Nifti
from ctdenoise.formats.nrrd import Nrrd
from ctdenoise.formats.pictures import PICTURE_FORMATS
from ctdenoise.formats.tiff.format import Tiff

DEFAULT_FORMAT = Dicom()  # of an output whose name has no suffix, and of an input that nothing recognises
STREAM_FORMAT = Nifti()  # of standard input and output

ALL_FORMATS: tuple[Format, ...] = (
    *(DEFAULT_FORMAT, Analyze(), STREAM_FORMAT, MetaImage(), Nrrd(), Tiff()),
    *PICTURE_FORMATS,
    *ITK_FORMATS,
)
WRITABLE_FORMATS = {format.name: format for format in ALL_FORMATS if format.is_written}
READABLE_TITLES = ", ".join(format.title for format in ALL_FORMATS)
