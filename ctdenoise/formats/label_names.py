"""The names of a label image's values, which TotalSegmentator writes as a table into a NIfTI extension."""

import html
import re

from ctdenoise.formats.nifti import NiftiOrigin
from ctdenoise.image.volume import Header

_ENTRY = re.compile(rb'<Label\s[^<>]*?Key="(\d{1,9})"[^<>]*>\s*(?:<!\[CDATA\[([^\]]*)\]\]>|([^<]*))')


def label_names(header: Header) -> dict[int, str]:
    entries = _ENTRY.findall(header.native.extensions) if isinstance(header.native, NiftiOrigin) else []
    return {
        int(key): (verbatim.decode(errors="replace") or html.unescape(escaped.decode(errors="replace"))).strip()
        for key, verbatim, escaped in entries
    }
