"""The windows and slabs that have names. The commands import them, so this needs no NumPy."""

from typing import NamedTuple

# Level and width, in HU.
CT_WINDOWS: dict[str, tuple[float, float]] = {
    "mediastinum": (40, 400),
    "lung": (-600, 1400),
    "bone": (400, 1800),
    "abdomen": (50, 350),
    "liver": (80, 160),
    "brain": (40, 80),
}
PROJECTIONS = {"maximum": "max", "minimum": "min", "average": "mean"}


class SlabPreset(NamedTuple):
    """A way to look at a slab."""

    view: str
    projection: str
    thickness: float  # mm
    window: tuple[float, float] | None  # None follows the values


# Mendrik's Fig. 8.
CHEST_PRESETS = {
    "lung": SlabPreset("axial", "maximum", 6.3, (-600, 1400)),
    "trachea": SlabPreset("coronal", "minimum", 6.3, (-870, 300)),
    "mediastinal": SlabPreset("axial", "average", 4.9, (-50, 400)),
}
SLAB_PRESETS = {
    **CHEST_PRESETS,
    **{name: SlabPreset("axial", "average", 3.0, CT_WINDOWS[name]) for name in ("abdomen", "liver")},
    "bone": SlabPreset("axial", "average", 0.0, CT_WINDOWS["bone"]),
    "brain": SlabPreset("axial", "average", 5.0, CT_WINDOWS["brain"]),
    "plain": SlabPreset("axial", "average", 0.0, None),
}
