"""Which elements a derived image needs, inherits and must lose (DICOM PS3.3)."""

from typing import Any

from pydicom import uid

from ctdenoise.io.dicom.elements import decimal
from ctdenoise.io.dicom.files import Frame
from ctdenoise.source import Source

SOP_CLASSES = {"CT": uid.CTImageStorage, "MR": uid.MRImageStorage, "OT": uid.SecondaryCaptureImageStorage}

# These describe the source's pixels or file, not the new ones.
STALE = frozenset(
    """
    SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries LargestPixelValueInSeries
    SmallestImagePixelValueInPlane LargestImagePixelValueInPlane IconImageSequence HistogramSequence
    PixelPaddingValue PixelPaddingRangeLimit PlanarConfiguration InstanceCreatorUID SourceImageSequence
    DerivationCodeSequence MACParametersSequence PixelDataProviderURL InstanceCoercionDateTime
    PrivateDataElementCharacteristicsSequence
    """.split()  # noqa: SIM905
)

# What a classic image takes from a multi-frame source, beside the patient's groups.
INHERITED = frozenset(
    """
    SpecificCharacterSet StudyDate StudyTime SeriesDate SeriesTime ContentDate ContentTime AcquisitionDateTime
    AccessionNumber ReferringPhysicianName StudyDescription StudyID StudyInstanceUID TimezoneOffsetFromUTC
    Manufacturer ManufacturerModelName InstitutionName StationName DeviceSerialNumber SoftwareVersions
    ProtocolName BodyPartExamined PatientPosition PositionReferenceIndicator MagneticFieldStrength
    BurnedInAnnotation LossyImageCompression LossyImageCompressionRatio LossyImageCompressionMethod
    """.split()  # noqa: SIM905
)

# A window for the anatomy hides a residual or a noise map.
DISPLAY = ("WindowCenter", "WindowWidth", "WindowCenterWidthExplanation", "VOILUTSequence")

_MAY_BE_EMPTY = """
    PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime ReferringPhysicianName StudyID
    AccessionNumber Manufacturer PositionReferenceIndicator Laterality
""".split()  # noqa: SIM905


def classic_kind(source: Source) -> str:
    """NIfTI and MHA name no modality, so what is not in HU becomes a secondary capture with geometry."""
    if source.header.format == "dicom" and not source.header.is_placed:
        return "OT"
    return "CT" if source.is_ct else "MR" if source.header.modality == "MR" else "OT"


def required(kind: str, frame: Frame | None) -> dict[str, Any]:
    def number(*keywords: str) -> str | None:
        values = [frame.get(keyword) for keyword in keywords] if frame else []
        return next((decimal(value) for value in values if isinstance(value, float)), None)

    values: dict[str, Any] = dict.fromkeys(_MAY_BE_EMPTY) | {"Modality": kind}
    if frame and frame.get("BodyPartExamined"):
        side = frame.get("FrameLaterality")
        values.pop("Laterality")
        values |= {"Laterality": side} if side in ("L", "R") else {}
    if number("WindowCenter") and number("WindowWidth"):
        values |= {"WindowCenter": number("WindowCenter"), "WindowWidth": number("WindowWidth")}
    if kind == "CT":
        return values | {"KVP": number("KVP"), "AcquisitionNumber": None, "PatientPosition": None}
    if kind == "MR":
        return values | {
            **dict.fromkeys(["ScanOptions", "MRAcquisitionType", "EchoTrainLength", "PatientPosition"]),
            "ScanningSequence": "RM",
            "SequenceVariant": "NONE",
            "RepetitionTime": number("RepetitionTime"),
            "EchoTime": number("EffectiveEchoTime", "EchoTime"),
        }
    return values | {"ConversionType": "WSD", "PatientOrientation": None}
