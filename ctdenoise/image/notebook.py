"""How a Volume shows itself in a notebook."""

import base64
import html
import io

import numpy as np
from PIL import Image

from ctdenoise.image.orientation import views_of
from ctdenoise.image.source import ArraySource
from ctdenoise.image.volume import Volume

_SIDE = 384  # pixels, of the picture's longer side
_SOFT_TISSUE = (-160.0, 240.0)  # HU


def volume_html(volume: Volume) -> str:
    """The middle slice of the first time point, as radiologists expect it, and a line of text."""
    header, offset = volume._header, ArraySource(volume).hu_offset
    name, view = next(iter(views_of(header).items()))
    planes = view.arrange(volume.data.reshape(-1, *header.shape)[0])
    plane = planes[len(planes) // 2].astype(float)
    known = plane[np.isfinite(plane)] if np.isfinite(plane).any() else np.zeros(1)
    low, high = np.percentile(known, [0.5, 99.5]) if offset is None else np.add(_SOFT_TISSUE, offset)
    shares = np.clip(np.nan_to_num((plane - low) / (high - low or 1.0)), 0, 1)
    picture = Image.fromarray(np.rint(255 * (1 - shares if header.is_inverted else shares)).astype(np.uint8))
    extents = np.multiply(plane.shape, view.steps[1:])
    height, width = np.maximum(1, np.rint(_SIDE * extents / extents.max())).astype(int).tolist()
    picture.resize((width, height)).save(buffer := io.BytesIO(), "PNG")
    which = f"{name.capitalize()} slice {len(planes) // 2 + 1} of {len(planes)}. " if len(planes) > 1 else ""
    caption = f"{which}The grey scale spans {low:.4g} to {high:.4g}"
    lines = [repr(volume).strip("<>"), caption + (" HU" if offset == 0 else ""), *volume.warnings]
    return (
        f'<img src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}" alt="The middle slice">'
        f"<p>{'<br>'.join(map(html.escape, lines))}</p>"
    )
