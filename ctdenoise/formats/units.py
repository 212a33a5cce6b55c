"""Units of length, as headers spell them."""

from ctdenoise.errors import Message, MessageOption

_MM_PER_UNIT = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("m", "meter", "metre"), 1000.0),
    **dict.fromkeys(("in", "inch", "inche"), 25.4),
}


def known_unit(unit: object) -> float | None:
    """Its length in mm."""
    name = str(unit).strip().lower().removesuffix(".")
    return _MM_PER_UNIT.get(name.removesuffix("s") if len(name) > 3 else name)


def mm_per_unit(unit: str, notes: list[str]) -> float:
    """For formats whose sizes are in mm unless they say otherwise."""
    if unit and not known_unit(unit) and unit not in ("s", "ms", "???"):
        notes.append(
            Message(
                f"The header's unit {unit!r} is not known, and is taken as mm. ",
                MessageOption("spacing"),
                " sets the voxel size.",
            )
        )
    return known_unit(unit) or 1.0
