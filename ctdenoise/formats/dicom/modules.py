"""Which elements a derived image needs, inherits and must lose (DICOM PS3.3)."""

from typing import Any

import numpy as np
from pydicom import uid

from ctdenoise.formats.dicom.elements import decimal_string
from ctdenoise.formats.dicom.files import Frame, values_of
from ctdenoise.formats.dicom.source import origin_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Header, Storage

SOP_CLASSES = {"CT": uid.CTImageStorage, "MR": uid.MRImageStorage, "OT": uid.SecondaryCaptureImageStorage}

# These describe the source's pixels or file, not the new ones.
STALE_ELEMENTS = frozenset(
    """
    SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries LargestPixelValueInSeries
    SmallestImagePixelValueInPlane LargestImagePixelValueInPlane IconImageSequence HistogramSequence
    PixelPaddingValue PixelPaddingRangeLimit PlanarConfiguration InstanceCreatorUID SourceImageSequence
    DerivationCodeSequence MACParametersSequence PixelDataProviderURL InstanceCoercionDateTime
    PrivateDataElementCharacteristicsSequence SOPInstanceStatus SOPAuthorizationDateTime SOPAuthorizationComment
    AuthorizationEquipmentCertificationNumber OriginalAttributesSequence ConversionSourceAttributesSequence
    QueryRetrieveView
    """.split()  # noqa: SIM905
)

# What an image of another class takes from its source, beside the patient's groups.
INHERITED_ELEMENTS = frozenset(
    """
    SpecificCharacterSet StudyDate StudyTime SeriesDate SeriesTime ContentDate ContentTime AcquisitionDateTime
    AccessionNumber ReferringPhysicianName StudyDescription StudyID StudyInstanceUID TimezoneOffsetFromUTC
    Manufacturer ManufacturerModelName InstitutionName StationName DeviceSerialNumber SoftwareVersions
    ProtocolName BodyPartExamined PatientPosition PositionReferenceIndicator MagneticFieldStrength
    BurnedInAnnotation LossyImageCompression LossyImageCompressionRatio LossyImageCompressionMethod
    RecognizableVisualFeatures PatientOrientation ModalityLUTSequence VOILUTSequence
    """.split()  # noqa: SIM905
)

LOOKUP_TABLES = ("ModalityLUTSequence", "VOILUTSequence")
# Made for the anatomy's values, so wrong for a residual or a noise map.
VALUE_ELEMENTS = (
    *("WindowCenter", "WindowWidth", "WindowCenterWidthExplanation", "VOILUTFunction"),
    *(*LOOKUP_TABLES, "RealWorldValueMappingSequence"),
)
PIXEL_SIZE_ELEMENTS = ("PixelAspectRatio", "PixelSpacingCalibrationType", "PixelSpacingCalibrationDescription")
# What a simulated low dose must not claim. The second tube's sequence is not valid without its current.
DOSE_ELEMENTS = frozenset(
    """
    Exposure ExposureInuAs ExposureInmAs XRayTubeCurrent XRayTubeCurrentInuA XRayTubeCurrentInmA CTDIvol
    EstimatedDoseSaving OrganDose EntranceDose EntranceDoseInmGy ImageAndFluoroscopyAreaDoseProduct
    AcquiredImageAreaDoseProduct CommentsOnRadiationDose RelativeXRayExposure ExposureIndex DeviationIndex Sensitivity
    CTAdditionalXRaySourceSequence ExposureDoseSequence
    """.split()  # noqa: SIM905
)
# Some classes require these, so they are emptied and not removed. Inside a sequence they may not be empty.
EMPTY_DOSE_ELEMENTS = ("Exposure", "XRayTubeCurrent", "CTDIvol")
POSITION_ELEMENTS = ("SliceLocation", "SpacingBetweenSlices")

# Their definitions allow only PRIMARY as the second value of ImageType.
ALWAYS_PRIMARY = (uid.PositronEmissionTomographyImageStorage, uid.NuclearMedicineImageStorage, uid.SegmentationStorage)
# Other classes, such as radiographs, fix the sign, the bits or the rescale, and may need their window.
_ANY_ENCODING = (*SOP_CLASSES.values(), uid.ComputedRadiographyImageStorage, uid.PositronEmissionTomographyImageStorage)

_MAY_BE_EMPTY = """
    PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime ReferringPhysicianName StudyID
    AccessionNumber Manufacturer PositionReferenceIndicator
""".split()  # noqa: SIM905


def keeps_scaling(header: Header, storage: Storage) -> bool:
    return bool(np.all(storage.slope == header.storage.slope) and np.all(storage.intercept == header.storage.intercept))


def keeps_class(header: Header, storage: Storage, is_difference: bool) -> bool:
    """Whether each new file can be its source's header with new pixels."""
    if not (origin := origin_of(header)) or not origin.is_template:
        return False
    sop_class = origin.stacks[0].files[0].text("SOPClassUID")
    if header.rescale:  # declared CT, which has 16 bits
        return sop_class == uid.CTImageStorage
    is_alike = storage.dtype == header.storage.dtype and keeps_scaling(header, storage) and not is_difference
    return is_alike or sop_class in _ANY_ENCODING


def classic_kind(source: Source) -> str:
    """What is neither CT nor MR, or has no place in the patient, becomes a secondary capture."""
    header = source.header
    if origin_of(header) and not header.is_placed and not header.rescale:
        return "OT"
    return header.modality if header.modality in ("CT", "MR") else "CT" if source.is_ct else "OT"


def _laterality(frame: Frame | None) -> dict[str, Any]:
    """Laterality is needed for a paired or unknown part, unless ImageLaterality is there."""
    if frame is None:
        return {"Laterality": None}
    if side := frame.get("FrameLaterality") or frame.get("ImageLaterality"):
        return {"ImageLaterality": str(side)}
    side = frame.get("Laterality")
    return {"Laterality": side and str(side)} if side or not frame.get("BodyPartExamined") else {}


def required_elements(kind: str, frame: Frame | None) -> dict[str, Any]:
    def number(*keywords: str) -> str | None:
        values = [value for keyword in keywords for value in values_of(frame.get(keyword))] if frame else []
        return next(
            (decimal_string(value) for value in values if isinstance(value, float) and np.isfinite(value)), None
        )

    values: dict[str, Any] = dict.fromkeys(_MAY_BE_EMPTY) | {"Modality": kind} | _laterality(frame)
    if frame and number("WindowCenter") and number("WindowWidth"):
        values |= {"WindowCenter": number("WindowCenter"), "WindowWidth": number("WindowWidth")}
        values |= {"VOILUTFunction": str(curve)} if (curve := frame.get("VOILUTFunction")) else {}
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
