"""The file of a network's weights: a line that names it, a line of JSON, then little-endian float32 numbers."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctdenoise.errors import InputError
from ctdenoise.image.volume import Array
from ctdenoise.kernels.network_constants import FARTHEST
from ctdenoise.methods.network import Network, NetworkDesign

FORMAT_VERSION = 1
SHIPPED = "shipped:ct-3"  # new weights get a new name, so that old reports still repeat
ALL_SHIPPED = ("shipped:ct-1", "shipped:ct-2", SHIPPED)
_MAGIC = b"ctdenoise weights\n"
_MOST_BYTES = 16 * 2**20
_LARGEST_WEIGHT = 1e3
# What the noise level is multiplied by in CT, for files that do not say: the shipped ones, and all from before 0.4.0.
_UNSTATED_LEVEL_IN_CT = 1.1


class Stored(NamedTuple):
    network: Network
    sha256: str  # of the file
    extra: dict[str, Array]  # a checkpoint's optimiser state


def encoded(network: Network, extra: dict[str, Array] | None = None) -> bytes:
    arrays = [*(network.weights[name] for name in network.design.shapes()), *(extra or {}).values()]
    numbers = b"".join(np.ascontiguousarray(array, "<f4").tobytes() for array in arrays)
    header = {
        "format_version": FORMAT_VERSION,
        "design": network.design._asdict(),
        "extra": {name: array.shape for name, array in (extra or {}).items()},
        "numbers_sha256": hashlib.sha256(numbers).hexdigest(),
        "about": network.about,
    }
    return _MAGIC + json.dumps(header, allow_nan=False).encode() + b"\n" + numbers


def _whole(value: Any, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"{value!r} is not a whole number from {least} to {most}")
    return value


def _design(given: dict[str, Any]) -> NetworkDesign:
    """The kernels check no index, so every size is checked here."""
    channels = _whole(given["channels"], 8, 128)
    layers = tuple(_whole(borrowed, 0, channels // 2) for borrowed in given["layers"])
    links = tuple(
        (_whole(z, 0, 2), _whole(y, -FARTHEST, FARTHEST), _whole(x, -FARTHEST, FARTHEST)) for z, y, x in given["links"]
    )
    if channels % 8 or len(layers) > 16 or not 0 < len(links) <= 32 or min(links) <= (0, 0, 0) or min(links)[0]:
        raise ValueError("its network has a shape that cannot be run")
    return NetworkDesign(channels, layers, links, _whole(given["steps"], 1, 16))


def _about(given: dict[str, Any]) -> dict[str, Any]:
    """With the range of the training in a form that can be compared. Without one, no scan is outside it."""
    low, high = map(float, given.get("pixel_mm", (0, 1e12)))
    kinds, grain = list(given.get("kinds", ("ct", "other"))), float(given.get("widest_grain", 1e12))
    if not 0 < (level := float(given.get("level_in_ct", _UNSTATED_LEVEL_IN_CT))) < 10:
        raise ValueError("its factor for the noise level is out of range")
    return given | {"pixel_mm": [low, high], "kinds": kinds, "widest_grain": grain, "level_in_ct": level}


def _decoded(header: dict[str, Any], numbers: bytes) -> tuple[Network, dict[str, Array]]:
    if hashlib.sha256(numbers).hexdigest() != header["numbers_sha256"]:
        raise ValueError("its checksum does not match")
    design, values = _design(header["design"]), np.frombuffer(numbers, "<f4").astype(np.float32)
    shapes = [*design.shapes().items(), *header["extra"].items()]
    ends = np.cumsum([math.prod(shape) for _, shape in shapes])
    if ends[-1] != len(values) or not np.all(abs(values) < _LARGEST_WEIGHT):
        raise ValueError("its numbers do not fit its network")
    arrays = {
        name: part.reshape(shape) for (name, shape), part in zip(shapes, np.split(values, ends[:-1]), strict=True)
    }
    return Network(design, {name: arrays.pop(name) for name in design.shapes()}, _about(header["about"])), arrays


def weights_file(name: str) -> Path:
    """`name` is a path, or that of weights that come with the package."""
    return Path(__file__).with_name(f"{name.partition(':')[2]}.weights") if name in ALL_SHIPPED else Path(name)


def load_weights(name: str) -> Stored:
    try:
        with weights_file(name).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as fault:
        raise InputError(f"The weights {name} cannot be read: {fault.strerror}. Check the path.") from None
    if not data.startswith(_MAGIC):
        raise InputError(f"{name} is not a file of ctdenoise weights. Give one that `ctdenoise train` wrote.")
    if len(data) > _MOST_BYTES:
        raise InputError(f"{name} is over {_MOST_BYTES // 2**20} MB, larger than any weights. Train them again.")
    line, _, numbers = data.removeprefix(_MAGIC).partition(b"\n")
    try:
        header = json.loads(line)
        if (version := _whole(header["format_version"], 1, 10**9)) > FORMAT_VERSION:
            raise InputError(f"{name} has the format version {version}, from a later ctdenoise. Upgrade to read it.")
        network, extra = _decoded(header, numbers)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as fault:
        raise InputError(f"The weights {name} are damaged ({fault}). Copy or train them again.") from None
    return Stored(network, hashlib.sha256(data).hexdigest(), extra)
