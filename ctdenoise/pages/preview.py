"""A picture of a run: before, after and residual, through the middle of the volume."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ctdenoise.image.orientation import views_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.pages.display import to_grey, window_for

_PANEL, _GAP, _TEXT = 520, 8, 28
_INK, _SIDE_INK, _PAPER = "#e6e8eb", "#ffd166", "#14171c"
_LEAST_ROW = 44  # room for two side letters


class Preview:
    """Collects its few sections as the slabs go by."""

    def __init__(self, source: Source) -> None:
        self._header, self._is_ct, self._views = source.header, source.is_ct, views_of(source.header)
        shape = self._header.shape
        self._sections = {
            view.order[0]: np.zeros(
                (2, *[1 if axis == view.order[0] else size for axis, size in enumerate(shape)]), np.float32
            )
            for view in self._views.values()
        }

    def add(self, z0: int, before: Array, after: Array) -> None:
        for axis, sections in self._sections.items():
            middle = self._header.shape[axis] // 2
            for section, planes in zip(sections, (before, after), strict=True):
                if axis > 0:
                    section[z0 : z0 + len(planes)] = planes.take([middle], axis)
                elif z0 <= middle < z0 + len(planes):
                    section[0] = planes[middle - z0]

    def save(self, path: Path, method: str, noise: float) -> None:
        views = list(self._views.values())
        pairs = [[view.arrange(section)[0] for section in self._sections[view.order[0]]] for view in views]
        level, width = window_for(pairs[0][0], self._is_ct)
        spread = 6 * noise or width / 4
        sizes = [np.multiply(pair[0].shape, view.steps[1:])[::-1] for pair, view in zip(pairs, views, strict=True)]
        scale = _PANEL / max(max(across, down / 1.6) for across, down in sizes)
        sizes = [np.maximum(1, np.rint(size * scale)).astype(int) for size in sizes]
        height = 2 * _TEXT + sum(max(size[1], _LEAST_ROW) + _GAP for size in sizes)
        picture = Image.new("RGB", (3 * (_PANEL + _GAP) + _GAP, int(height)), _PAPER)
        pen, font = ImageDraw.Draw(picture), ImageFont.load_default(15)
        top = _TEXT
        for view, (before, after), (across, down) in zip(views, pairs, sizes, strict=True):
            with np.errstate(invalid="ignore"):
                greys = [to_grey(each, level, width, self._header.is_inverted) for each in (before, after)]
                greys.append(to_grey(np.nan_to_num(before - after), 0, spread))
            for column, grey in enumerate(greys):
                left = _GAP + column * (_PANEL + _GAP) + (_PANEL - across) // 2
                picture.paste(Image.fromarray(grey).resize((across, down), Image.Resampling.BICUBIC), (left, top))
                bottom = max(down, _LEAST_ROW) - 10
                places = ((10, down / 2), (across - 10, down / 2), (across / 2, 10), (across / 2, bottom))
                for side, (x, y) in zip(view.sides, places, strict=False):
                    pen.text((left + x, top + y), side, _SIDE_INK, font, "mm", stroke_width=2, stroke_fill="black")
            top += max(down, _LEAST_ROW) + _GAP
        for column, title in enumerate(("Before", f"After ({method})", f"Residual (width {spread:.3g})")):
            pen.text((_GAP + column * (_PANEL + _GAP) + _PANEL / 2, _TEXT / 2), title, _INK, font, "mm")
        names = " and ".join(self._views).capitalize() + " view. " if self._header.is_placed else ""
        footer = f"{names}Level {level:.4g}, width {width:.4g}. ctdenoise: for research, not diagnosis."
        pen.text((_GAP, top + _TEXT / 2 - 4), footer, _INK, font, "lm")
        picture.save(path, "PNG")
