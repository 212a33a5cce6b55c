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


class Setting(NamedTuple):
    """A way to look at a slab."""

    view: str
    projection: str
    thickness: float  # mm
    window: tuple[float, float] | None  # None follows the values


# Mendrik's Fig. 8.
CHEST_SETTINGS = {
    "lung": Setting("axial", "maximum", 6.3, (-600, 1400)),
    "trachea": Setting("coronal", "minimum", 6.3, (-870, 300)),
    "mediastinal": Setting("axial", "average", 4.9, (-50, 400)),
}
SETTINGS = {
    **CHEST_SETTINGS,
    **{name: Setting("axial", "average", 3.0, CT_WINDOWS[name]) for name in ("abdomen", "liver")},
    "bone": Setting("axial", "average", 0.0, CT_WINDOWS["bone"]),
    "brain": Setting("axial", "average", 5.0, CT_WINDOWS["brain"]),
    "plain": Setting("axial", "average", 0.0, None),
}
