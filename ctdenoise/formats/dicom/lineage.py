"""What a derived image says about where and when it came from."""

from datetime import datetime
from typing import Any

from pydicom import uid

from ctdenoise.formats.dicom.files import Frame, ImageFile, values_of
from ctdenoise.formats.dicom.modules import ALWAYS_PRIMARY
from ctdenoise.formats.dicom.pixels import pixel_format

_THIRD_TYPE = {uid.CTImageStorage: ["AXIAL"], uid.MRImageStorage: ["OTHER"]}
_LOSSY = {
    uid.JPEGBaseline8Bit: "ISO_10918_1",
    uid.JPEGExtended12Bit: "ISO_10918_1",
    uid.JPEGLSNearLossless: "ISO_14495_1",
}
_LOSSY_UNLESS_DENIED = {uid.JPEG2000: "ISO_15444_1", uid.HTJ2K: "ISO_15444_15"}


def local_time(frame: Frame | None) -> datetime:
    """A header's time zone holds for all of its times, the new ones too."""
    try:
        return datetime.now(datetime.strptime(frame.file.text("TimezoneOffsetFromUTC") if frame else "", "%z").tzinfo)
    except ValueError:
        return datetime.now()


def _lossy_history(file: ImageFile) -> dict[str, Any]:
    """For a source whose only record of the loss is its transfer syntax."""
    said = file.text("LossyImageCompression")
    method = _LOSSY.get(file.syntax) or (said != "00" and _LOSSY_UNLESS_DENIED.get(file.syntax))
    if not method or said == "01":
        return {}
    ratio = file.frame_count * pixel_format(file).frame_bytes / max(file.bytes_left, 1)
    return {
        "LossyImageCompression": "01",
        "LossyImageCompressionMethod": method,
        "LossyImageCompressionRatio": f"{ratio:.3g}",
    }


def lineage(frame: Frame | None, sop_class: str, keeps_class: bool) -> dict[str, Any]:
    rest = [str(kind) for kind in values_of(frame.get("ImageType"))][2:] if frame and keeps_class else []
    second = "PRIMARY" if sop_class in ALWAYS_PRIMARY else "SECONDARY"
    values: dict[str, Any] = {"ImageType": ["DERIVED", second, *(rest or _THIRD_TYPE.get(uid.UID(sop_class), []))]}
    if frame is None:
        return values
    reference: dict[str, Any] = {f"Referenced{key}": frame.file.text(key) for key in ("SOPClassUID", "SOPInstanceUID")}
    if all(uid.UID(value).is_valid for value in reference.values()):  # some anonymisers write hashes
        number = {"ReferencedFrameNumber": frame.index + 1} if frame.file.frame_count > 1 else {}
        values["SourceImageSequence"] = [reference | number]
    return values | _lossy_history(frame.file)
