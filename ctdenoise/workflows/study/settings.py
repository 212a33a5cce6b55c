"""Which slabs a study shows of a case."""

import math
from collections.abc import Iterable

import numpy as np

from ctdenoise.errors import MessageOption, ParameterError
from ctdenoise.image.orientation import VIEWS, view_of
from ctdenoise.image.source import Source, in_hounsfield
from ctdenoise.pages.display import checked_window, has_lungs
from ctdenoise.pages.presets import CHEST_PRESETS, PROJECTIONS, SLAB_PRESETS, SlabPreset


def _parsed(text: str) -> tuple[str, SlabPreset]:
    if text.lower() in SLAB_PRESETS:
        return text.lower(), SLAB_PRESETS[text.lower()]
    name, _, rest = text.partition("=")
    try:
        view, projection, thickness, window = rest.lower().split(",", 3)
        if (
            name not in ("", "overall")
            and view in VIEWS
            and projection in PROJECTIONS
            and 0 <= float(thickness) < math.inf
        ):
            return name, SlabPreset(view, projection, float(thickness), checked_window(window))
    except ValueError:
        pass
    raise ParameterError(
        MessageOption("setting"),
        f" is {text!r}. Choose from {', '.join(SLAB_PRESETS)}, or give NAME=VIEW,PROJECTION,MM,LEVEL,WIDTH, such "
        "as kidney=coronal,average,3,40,400.",
    )


def chosen_settings(given: str | Iterable[str]) -> dict[str, SlabPreset]:
    return dict(map(_parsed, [given] if isinstance(given, str) else given))


def settings_for(source: Source, position: float) -> dict[str, SlabPreset]:
    """Mendrik's where the slabs go through the lungs, soft tissue in other CT, and else plain slices."""
    if source.hu_offset is None:
        return {"plain": SLAB_PRESETS["plain"]}
    scan, axis = in_hounsfield(source), view_of(source.header, "axial").order[0]
    index = round(position * (source.header.shape[axis] - 1))
    plane = (
        np.concatenate([slab.take(index, axis) for slab in scan.slabs()]) if axis else scan.read(index, index + 1)[0]
    )
    return CHEST_PRESETS if has_lungs(plane) else {"abdomen": SLAB_PRESETS["abdomen"]}
