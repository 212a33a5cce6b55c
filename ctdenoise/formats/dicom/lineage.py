"""What a derived image says about where and when it came from."""

from datetime import datetime
from typing import Any

from pydicom import uid
from pydicom.charset import convert_encodings, decode_bytes
from pydicom.dataset import Dataset

from ctdenoise.formats.dicom.elements import ElementEncoder, EncodedElements, encode_sequence, encode_text, text_bytes
from ctdenoise.formats.dicom.files import Frame, ImageFile, optional_value, values_of
from ctdenoise.formats.dicom.modules import ALWAYS_PRIMARY
from ctdenoise.version import __version__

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
    bits = file.frame_count * file.integer("Rows") * file.integer("Columns") * file.integer("BitsAllocated")
    ratio = bits / 8 / max(file.bytes_left, 1)
    return {
        "LossyImageCompression": "01",
        "LossyImageCompressionMethod": method,
        "LossyImageCompressionRatio": f"{ratio:.3g}",
    }


def _shortened(dataset: Dataset, keyword: str, most: int) -> bytes:
    """The start of a text's own bytes, cut between characters."""
    data = text_bytes(dataset, keyword)
    if len(data) <= most:
        return data
    encodings = convert_encodings(optional_value(dataset, "SpecificCharacterSet"))
    whole = decode_bytes(data, encodings, set())
    closing = b"\x1b(B" if b"\x1b$" in data else b""  # back to one-byte characters
    starts = (data[:end] + closing for end in range(most - len(closing), 0, -1))
    return next((start for start in starts if whole.startswith(decode_bytes(start, encodings, set()))), b"")


def descriptions(frame: Frame | None, label: str, description: str) -> EncodedElements:
    """The source's own words, with ours added."""
    dataset = frame.file.dataset if frame else Dataset()
    ending = b" " + label.encode("ascii", "replace")[:63]
    name = _shortened(dataset, "SeriesDescription", 64 - len(ending))
    if frame and "\\" in frame.file.text("SeriesDescription"):  # which would part two values
        name = name.replace(b"\\", b" ")
    derivation = f"ctdenoise {__version__}, research use only. {description}".encode("ascii", "replace")[:1024]
    joint = b". The source: "
    if earlier := _shortened(dataset, "DerivationDescription", 1024 - len(derivation + joint)):
        derivation += joint + earlier
    return encode_text("SeriesDescription", (name + ending).strip(b" ")) | encode_text(
        "DerivationDescription", derivation
    )


def equipment(frame: Frame | None, encoder: ElementEncoder, label: str, now: datetime) -> EncodedElements:
    """The source's contributing equipment, and then ctdenoise."""
    keyword = "ContributingEquipmentSequence"
    purpose = {"CodeValue": "109102", "CodingSchemeDesignator": "DCM", "CodeMeaning": "Processing Equipment"}
    ours = {
        # No model and no software version, which dcm2niix would take for the scanner's.
        "Manufacturer": "ctdenoise",
        "ContributionDateTime": f"{now:%Y%m%d%H%M%S}",
        "ContributionDescription": f"{label} by ctdenoise {__version__}",
        "PurposeOfReferenceCodeSequence": [purpose],
    }
    earlier = [
        item for item in (frame and optional_value(frame.file.dataset, keyword)) or () if isinstance(item, Dataset)
    ]
    return encode_sequence(keyword, [*map(encoder.encode_dataset, earlier), encoder.encode_values(ours)])


def lineage(frame: Frame | None, sop_class: str, keeps_class: bool, has_other_unit: bool) -> dict[str, Any]:
    rest = [str(kind) for kind in values_of(frame.get("ImageType"))][2:] if frame else []
    if not keeps_class:  # what a map shows, such as PERFUSION, follows the value that the class asks for
        third = _THIRD_TYPE.get(uid.UID(sop_class), [])
        rest = [*third, *(kind for kind in rest if has_other_unit and kind not in third)]
    second = "PRIMARY" if sop_class in ALWAYS_PRIMARY else "SECONDARY"
    values: dict[str, Any] = {"ImageType": ["DERIVED", second, *(rest or _THIRD_TYPE.get(uid.UID(sop_class), []))]}
    if frame is None:
        return values
    reference: dict[str, Any] = {f"Referenced{key}": frame.file.text(key) for key in ("SOPClassUID", "SOPInstanceUID")}
    if all(uid.UID(value).is_valid for value in reference.values()):  # some anonymisers write hashes
        number = {"ReferencedFrameNumber": frame.index + 1} if frame.file.frame_count > 1 else {}
        values["SourceImageSequence"] = [reference | number]
    return values | _lossy_history(frame.file)
