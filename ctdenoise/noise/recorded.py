"""A measurement as a report holds it, so that a later release repeats the run without measuring in the old way."""

import base64
import hashlib
import math
import zlib
from dataclasses import replace
from functools import partial
from typing import NotRequired, TypedDict

import numpy as np

from ctdenoise.image.source import Source
from ctdenoise.noise.alterations import Alterations
from ctdenoise.noise.model import Caveat, NoiseModel
from ctdenoise.noise.noise_map import Knots, NoiseMap
from ctdenoise.noise.probes import open_planes

MOST_BYTES = 18_000  # of all the measurements in one report
_BESIDE_MAP = 900  # bytes
_HASHED_PLANES = 6
_NOT_CHECKED = Caveat("The noise was measured as an earlier release did it, which can take anatomy for noise.")


class RecordedMap(TypedDict):
    shape: list[int]  # of the knots: along x, y and z
    centres: str  # the voxels at which the knots of each axis lie, or the first and last of evenly spaced ones
    steps: str


class Measurement(TypedDict):
    """All that a filter takes from the noise model."""

    scan: str  # a hash of some voxels
    planes: str  # which ones
    model: int
    sd: float
    input_sd: float  # before any preparation
    lower_bound: float  # over the SD
    axis: int
    correlation: list[float]
    whiteness: float
    grain: float
    follows_brightness: bool
    hu_offset: float | None
    darkest: float
    contrast: float
    fills: list[float]
    clipped_below: NotRequired[float]
    clipped_above: NotRequired[float]
    map: RecordedMap


def _hash_of(source: Source, mask: Source | None, planes: list[int]) -> str:
    digest = hashlib.sha256(repr(tuple(map(int, source.header.shape))).encode())
    for z in planes:
        with np.errstate(over="ignore"):
            digest.update((source.read(z, z + 1)[0, ::3].astype("<f4") + np.float32(0)).tobytes())
        digest.update((mask.read(z, z + 1)[0, ::3] != 0).tobytes() if mask else b"")
    return digest.hexdigest()[:16]


def _packed(knots: Knots) -> str:
    """Differences along x compress far better than the smooth map itself."""
    differences = np.diff(knots.steps, prepend=np.int8(0))
    return base64.b64encode(zlib.compress(differences.tobytes(), 6)).decode()


def _unpacked(recorded: RecordedMap) -> Knots:
    shape = recorded["shape"][::-1]
    data = zlib.decompressobj().decompress(base64.b64decode(recorded["steps"]), math.prod(shape) + 1)
    steps = np.cumsum(np.frombuffer(data, np.int8).reshape(shape), axis=-1, dtype=np.int8)
    return Knots(steps, tuple(tuple(map(float, axis.split())) for axis in recorded["centres"].split(";")[::-1]))


def recorded_size(model: NoiseModel) -> int:
    return _BESIDE_MAP + len(_packed(model.field.knots)) if model.field.knots else 0


def within_size(model: NoiseModel, size: int, shape: tuple[int, ...]) -> NoiseModel:
    """With a map that is coarse enough for the record to take at most `size` bytes."""
    while (knots := model.field.knots) and knots.steps.size > 8 and recorded_size(model) > size:
        model = replace(model, field=NoiseMap.through(knots.coarser(), shape))
    return model


def record_of(model: NoiseModel, input_sd: float, source: Source, mask: Source | None) -> Measurement | None:
    """None for the models of `legacy`, whose maps are too large."""
    if (knots := model.field.knots) is None:
        return None
    offset, contrast, alterations = model.value_properties[:3]
    # The probes lie where there is something to see.
    places = list(model.probes) if model.axis == 0 else list(range(source.header.shape[0]))
    planes = places[len(places) // (2 * _HASHED_PLANES) :: -(-len(places) // _HASHED_PLANES)]
    record = Measurement(
        scan=_hash_of(source, mask, planes),
        planes=" ".join(map(str, planes)),
        model=model.version,
        sd=model.level,
        input_sd=input_sd,
        lower_bound=model.bounds[0],
        axis=model.axis,
        correlation=list(model.correlation),
        whiteness=model.whiteness,
        grain=model.grain,
        follows_brightness=model.follows_brightness,
        hu_offset=offset,
        darkest=model.value_properties.darkest,
        contrast=contrast,
        fills=list(alterations.fills),
        map=RecordedMap(
            shape=list(knots.steps.shape[::-1]),
            centres="; ".join(" ".join(map(str, axis)) for axis in knots.centres[::-1]),
            steps=_packed(knots),
        ),
    )
    if math.isfinite(alterations.low):
        record["clipped_below"] = alterations.low
    if math.isfinite(alterations.high):
        record["clipped_above"] = alterations.high
    return record


def is_record_of(record: Measurement, source: Source, mask: Source | None) -> bool:
    planes = list(map(int, record["planes"].split()))
    return all(0 <= z < source.header.shape[0] for z in planes) and record["scan"] == _hash_of(source, mask, planes)


def as_recorded(model: NoiseModel, record: Measurement, shape: tuple[int, ...]) -> NoiseModel:
    """`model` is today's measurement of the same scan. It keeps only what no filter uses, such as its probes."""
    limits = float(record.get("clipped_below", -math.inf)), float(record.get("clipped_above", math.inf))
    along_z, down, across = map(float, record["correlation"])
    return replace(
        model,
        version=int(record["model"]),
        level=float(record["sd"]),
        bounds=(float(record["lower_bound"]), model.bounds[1]),
        axis=range(3)[record["axis"]],
        correlation=(along_z, down, across),
        whiteness=float(record["whiteness"]),
        grain=float(record["grain"]),
        follows_brightness=bool(record["follows_brightness"]),
        field=NoiseMap.through(_unpacked(record["map"]), shape),
        value_properties=model.value_properties._replace(
            offset=None if record["hu_offset"] is None else float(record["hu_offset"]),
            darkest=float(record["darkest"]),
            contrast=float(record["contrast"]),
            alterations=Alterations(tuple(map(float, record["fills"])), *limits),
        ),
    )


def check_record(record: Measurement) -> None:
    """Raises LookupError, TypeError or ValueError for one that was edited or cut."""
    try:
        knots = _unpacked(record["map"])
    except (zlib.error, AttributeError) as fault:
        raise ValueError(f"its map of the noise is damaged: {fault}") from None
    NoiseMap.through(knots, (1, 1, 1))
    numbers = [record["sd"], record["lower_bound"], record["whiteness"], record["grain"], record["contrast"]]
    others = [
        record["model"],
        record["input_sd"],
        record["darkest"],
        record["follows_brightness"],
        record["hu_offset"] or 0,
        *record["fills"],
        *map(int, str(record["planes"]).split()),
    ]
    limits = [record.get("clipped_below", 0), record.get("clipped_above", 0)]
    is_finite = all(map(math.isfinite, [*numbers, *others, *limits, *record["correlation"]]))
    is_whole = len(record["correlation"]) == 3 and record["axis"] in range(3) and record["scan"]
    if not (is_finite and is_whole and numbers[0] >= 0 and min(numbers[1:]) > 0):
        raise ValueError("its measurement has impossible values")


def as_released(
    model: NoiseModel, version: int, source: Source, mask: Source | None, is_rician: bool, grain: float | None
) -> NoiseModel:
    """As `as_recorded`, for the reports that name version 1, 2 or 3 and hold no measurement."""
    from ctdenoise.legacy import probes, version_3, versions_1_and_2

    header, read = source.header, partial(open_planes, source, mask)
    image = probes.Image(
        header.shape,
        read,
        mask.slabs if mask else None,
        model.axis,
        source.hu_offset,
        header.modality == "MR",
        is_rician,
    )
    if version == 1:
        image = image._replace(axis=0, offset=0.0 if source.is_plainly_ct else None)
        found = versions_1_and_2.measure_as_version_1(image)
    elif version == 2:
        found = versions_1_and_2.measure_as_version_2(image)
    else:
        found = version_3.measure_as_version_3(image, grain)
    return replace(
        model,
        version=version,
        level=found.level,
        bounds=found.bounds,
        axis=image.axis,
        correlation=found.correlation,
        whiteness=found.whiteness,
        grain=found.lattice.grain,
        field=NoiseMap(*found.noise_map(image)),
        curve=None,
        follows_brightness=False,
        caveats=(_NOT_CHECKED,) if version < 3 else model.caveats,
        value_properties=model.value_properties._replace(
            offset=image.offset, contrast=found.values.contrast, alterations=Alterations(*found.values.alterations)
        ),
    )
