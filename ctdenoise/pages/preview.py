"""A picture of a run: before, after and residual, in an axial and a coronal plane."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ctdenoise.image.orientation import View, views_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.pages.display import Look, has_lungs, to_grey, window_for
from ctdenoise.pages.names import CT_WINDOWS

_PANEL, _GAP, _TEXT = 520, 8, 28
_WIDTH = 3 * (_PANEL + _GAP) + _GAP
_INK, _SIDE_INK, _PAPER = "#e6e8eb", "#ffd166", "#14171c"
_LEAST_ROW = 44  # room for two side letters
_THIN = 0.3  # height over width, below which a section gets the picture's whole width
_THUMBNAIL = 192


class _Row(NamedTuple):
    """One plane in one window."""

    view: View
    place: str
    before: Array
    after: Array
    window: tuple[float, float]

    @property
    def size(self) -> Array:
        """Across and down, in mm."""
        return np.multiply(self.before.shape, self.view.steps[1:])[::-1]


class _Panel(NamedTuple):
    caption: str
    grey: Array
    sides: str
    box: tuple[int, int, int, int]  # left, top, width and height


def _pixels(size: Array) -> tuple[int, int]:
    across, down = np.maximum(1, np.rint(size)).astype(int).tolist()
    return across, down


def _draw(picture: Image.Image, panel: _Panel, font: ImageFont.FreeTypeFont | ImageFont.ImageFont) -> None:
    pen, (left, top, across, down) = ImageDraw.Draw(picture), panel.box
    picture.paste(Image.fromarray(panel.grey).resize((across, down), Image.Resampling.BICUBIC), (left, top))
    pen.text((left + across / 2, top - _TEXT / 2), panel.caption, _INK, font, "mm")
    places = ((10, down / 2), (across - 10, down / 2), (across / 2, 10), (across / 2, max(down, _LEAST_ROW) - 10))
    for side, (x, y) in zip(panel.sides, places, strict=False):
        pen.text((left + x, top + y), side, _SIDE_INK, font, "mm", stroke_width=2, stroke_fill="black")


class Preview:
    """Collects its few sections as the slabs go by."""

    def __init__(self, source: Source, look: Look) -> None:
        self._header, self._offset, self._views = source.header, source.hu_offset, views_of(source.header)
        self._window, self._middles = look.window, look.middles(source)
        self._sections = {
            name: np.zeros(
                (2, *[1 if axis == view.order[0] else size for axis, size in enumerate(self._header.shape)]), np.float32
            )
            for name, view in self._views.items()
        }

    def add(self, z0: int, before: Array, after: Array) -> None:
        for name, sections in self._sections.items():
            axis, middle = self._views[name].order[0], self._middles[name]
            for section, planes in zip(sections, (before, after), strict=True):
                if axis > 0:
                    section[z0 : z0 + len(planes)] = planes.take([middle], axis)
                elif z0 <= middle < z0 + len(planes):
                    section[0] = planes[middle - z0]

    def _rows(self) -> list[_Row]:
        rows, is_ct = list[_Row](), self._offset is not None
        for name, view in self._views.items():
            before, after = (view.arrange(section)[0] - (self._offset or 0) for section in self._sections[name])
            window = rows[0].window if rows else self._window or window_for(before, is_ct)
            place = f"slice {self._middles[name] + 1} of {self._header.shape[view.order[0]]}"
            rows.append(_Row(view, f"{name} {place}" if self._header.is_placed else place, before, after, window))
            if name == "axial" and is_ct and not self._window and has_lungs(before):
                rows.append(rows[-1]._replace(window=CT_WINDOWS["lung"]))
        return rows

    def _greys(self, row: _Row) -> list[Array]:
        with np.errstate(invalid="ignore"):
            return [to_grey(plane, *row.window, self._header.is_inverted) for plane in (row.before, row.after)]

    def _contents(self, row: _Row, method: str, noise: float) -> dict[str, Array]:
        """By caption."""
        (level, width), spread = row.window, 6 * noise or row.window[1] / 4
        captions = (f"Before, {row.place}", f"After ({method}), level {level:.4g}, width {width:.4g}")
        with np.errstate(invalid="ignore"):
            residual = to_grey(np.nan_to_num(row.before - row.after), 0, spread)
        return dict(zip(captions, self._greys(row), strict=True)) | {f"Residual, width {spread:.3g}": residual}

    def save(self, path: Path, method: str, noise: float) -> None:
        rows, panels, top = self._rows(), [], 0
        scale = _PANEL / max(max(row.size[0], row.size[1] / 1.6) for row in rows)
        for row in rows:
            is_thin = row.size[1] < _THIN * row.size[0]
            across, down = _pixels(row.size * ((_WIDTH - 2 * _GAP) / row.size[0] if is_thin else scale))
            for column, (caption, grey) in enumerate(self._contents(row, method, noise).items()):
                left = _GAP if is_thin else _GAP + column * (_PANEL + _GAP) + (_PANEL - across) // 2
                panels.append(_Panel(caption, grey, row.view.sides, (left, top + _TEXT, across, down)))
                if is_thin or column == 2:
                    top += _TEXT + max(down, _LEAST_ROW)
        picture, font = Image.new("RGB", (_WIDTH, top + _TEXT), _PAPER), ImageFont.load_default(15)
        for panel in panels:
            _draw(picture, panel, font)
        ImageDraw.Draw(picture).text(
            (_GAP, top + _TEXT / 2), "ctdenoise: for research, not diagnosis.", _INK, font, "lm"
        )
        picture.save(path, "PNG")

    def save_thumbnail(self, path: Path) -> None:
        """Before and after, side by side."""
        row = self._rows()[0]
        across, down = _pixels(row.size * _THUMBNAIL / row.size.max())
        # Picked, not averaged, or the noise would vanish from both.
        halves = [Image.fromarray(grey).resize((across, down), Image.Resampling.NEAREST) for grey in self._greys(row)]
        Image.fromarray(np.hstack([np.asarray(half) for half in halves])).save(path, "JPEG", quality=70)
