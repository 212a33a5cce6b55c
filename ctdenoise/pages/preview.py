"""A picture of a run: before, after and residual, in an axial and a coronal plane and close up."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ctdenoise.image.orientation import AnatomicalView, views_of
from ctdenoise.image.source import Source
from ctdenoise.image.volume import Array
from ctdenoise.pages.display import DisplayOptions, has_lungs, to_grey, window_for
from ctdenoise.pages.presets import CT_WINDOWS

_PULL_TO_CENTRE = 0.15  # settles a tie, and keeps away from the table and the arms
_MOST_SAMPLES = 512  # along a side, so that a large slice takes little memory


def _box_means(values: Array, rows: int, width: int) -> Array:
    """For each place of a box of that size."""
    sums = np.pad(values.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    totals = sums[rows:, width:] - sums[:-rows, width:] - sums[rows:, :-width] + sums[:-rows, :-width]
    return np.asarray(totals / (rows * width))


def detail_box(grey: Array, rows: int, width: int) -> tuple[slice, slice]:
    """Where most pixels are neither black nor white, since only those show noise."""
    rows, width = min(rows, grey.shape[0]), min(width, grey.shape[1])
    stride = math.ceil(max(grey.shape) / _MOST_SAMPLES)
    sample = grey[::stride, ::stride]
    shown = _box_means((sample > 25) & (sample < 245), math.ceil(rows / stride), math.ceil(width / stride))
    y, x = (stride * along for along in np.ogrid[: shown.shape[0], : shown.shape[1]])
    off_centre = np.hypot((y + rows / 2) / grey.shape[0] - 0.5, (x + width / 2) / grey.shape[1] - 0.5)
    best = np.unravel_index(np.argmax(shown - _PULL_TO_CENTRE * off_centre), shown.shape)
    top, left = min(stride * int(best[0]), grey.shape[0] - rows), min(stride * int(best[1]), grey.shape[1] - width)
    return slice(top, top + rows), slice(left, left + width)


_PANEL, _GAP, _TEXT = 520, 8, 28
_WIDTH = 3 * (_PANEL + _GAP) + _GAP
_INK, _SIDE_INK, _PAPER = "#e6e8eb", "#ffd166", "#14171c"
_LEAST_ROW = 44  # room for two side letters
_THIN = 0.3  # height over width, below which a section gets the picture's whole width
_TILE = 191  # a thumbnail is two by two of these, with a line between
_DETAIL_ZOOM = 2
_NAMES = ("Before", "After", "Residual")


class _PreviewRow(NamedTuple):
    """One plane in one window."""

    view: AnatomicalView
    place: str
    before: Array
    after: Array
    window: tuple[float, float]

    @property
    def size(self) -> Array:
        """Across and down, in mm."""
        return np.multiply(self.before.shape, self.view.steps[1:])[::-1]

    def residual_width(self, noise: float) -> float:
        return 6 * noise or self.window[1] / 4


class _Panel(NamedTuple):
    caption: str
    grey: Array
    sides: str
    box: tuple[int, int, int, int]  # left, top, width and height


def _pixels(size: Array) -> tuple[int, int]:
    across, down = np.maximum(1, np.rint(size)).astype(int).tolist()
    return across, down


def _left_of(column: int, across: int) -> int:
    return _GAP + column * (_PANEL + _GAP) + (_PANEL - across) // 2


def _draw(picture: Image.Image, panel: _Panel, font: ImageFont.FreeTypeFont | ImageFont.ImageFont) -> None:
    pen, (left, top, across, down) = ImageDraw.Draw(picture), panel.box
    picture.paste(Image.fromarray(panel.grey).resize((across, down), Image.Resampling.BICUBIC), (left, top))
    pen.text((left + across / 2, top - _TEXT / 2), panel.caption, _INK, font, "mm")
    places = ((10, down / 2), (across - 10, down / 2), (across / 2, 10), (across / 2, max(down, _LEAST_ROW) - 10))
    for side, (x, y) in zip(panel.sides, places, strict=False):
        pen.text((left + x, top + y), side, _SIDE_INK, font, "mm", stroke_width=2, stroke_fill="black")


def _mark(picture: Image.Image, panel: _Panel, box: tuple[slice, slice]) -> None:
    """Outline a part of the panel's plane."""
    (left, top, across, down), (rows, width) = panel.box, panel.grey.shape
    ys, xs = box
    first = left + xs.start * across / width, top + ys.start * down / rows
    last = left + xs.stop * across / width, top + ys.stop * down / rows
    ImageDraw.Draw(picture).rectangle([first, last], outline=_SIDE_INK)


class Preview:
    """Collects its few sections as the slabs go by."""

    def __init__(self, source: Source, display: DisplayOptions) -> None:
        self._header, self._offset, self._views = source.header, source.hu_offset, views_of(source.header)
        self._window, self._middles = display.window, display.initial_planes(source)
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

    def _rows(self) -> list[_PreviewRow]:
        rows, is_ct = list[_PreviewRow](), self._offset is not None
        for name, view in self._views.items():
            before, after = (view.arrange(section)[0] - (self._offset or 0) for section in self._sections[name])
            window = rows[0].window if rows else self._window or window_for(before, is_ct)
            place = f"slice {self._middles[name] + 1} of {self._header.shape[view.order[0]]}"
            rows.append(
                _PreviewRow(view, f"{name} {place}" if self._header.is_placed else place, before, after, window)
            )
            if name == "axial" and is_ct and not self._window and has_lungs(before):
                rows.append(rows[-1]._replace(window=CT_WINDOWS["lung"]))
        return rows

    def _greys(self, row: _PreviewRow, noise: float) -> list[Array]:
        """Before, after and residual."""
        with np.errstate(invalid="ignore"):
            pair = [to_grey(plane, *row.window, self._header.is_inverted) for plane in (row.before, row.after)]
            return [*pair, to_grey(np.nan_to_num(row.before - row.after), 0, row.residual_width(noise))]

    def _contents(self, row: _PreviewRow, method: str, noise: float) -> dict[str, Array]:
        """By caption."""
        captions = (
            f"Before, {row.place}",
            "After ({}), level {:.4g}, width {:.4g}".format(method, *row.window),
            f"Residual, width {row.residual_width(noise):.3g}",
        )
        return dict(zip(captions, self._greys(row, noise), strict=True))

    def _details(
        self, row: _PreviewRow, noise: float, tile: int, zoom: int
    ) -> tuple[list[Image.Image], tuple[slice, slice]]:
        """Before, after and residual, at least `zoom` times their size and at most `tile` wide; and their place."""
        greys, steps = self._greys(row, noise), np.array(row.view.steps[1:])
        zoom = max(zoom, int(tile * steps.min() / row.size.max()))
        stretch = zoom * steps / steps.min()
        box = detail_box(greys[1], *np.maximum(1, tile / stretch).astype(int).tolist())
        size = _pixels((greys[0][box].shape * stretch)[::-1])
        # Repeated, not interpolated, which would smooth the noise.
        return [Image.fromarray(grey[box]).resize(size, Image.Resampling.NEAREST) for grey in greys], box

    def save(self, path: Path, method: str, noise: float) -> None:
        rows, panels, top, box = self._rows(), [], 0, None
        scale = _PANEL / max(max(row.size[0], row.size[1] / 1.6) for row in rows)
        for row in rows:
            is_thin = row.size[1] < _THIN * row.size[0]
            across, down = _pixels(row.size * ((_WIDTH - 2 * _GAP) / row.size[0] if is_thin else scale))
            for column, (caption, grey) in enumerate(self._contents(row, method, noise).items()):
                left = _GAP if is_thin else _left_of(column, across)
                panels.append(_Panel(caption, grey, row.view.sides, (left, top + _TEXT, across, down)))
                if is_thin or column == 2:
                    top += _TEXT + max(down, _LEAST_ROW)
            if row is rows[0] and across < _DETAIL_ZOOM * row.before.shape[1]:  # a small image is magnified already
                details, box = self._details(row, noise, _PANEL, _DETAIL_ZOOM)
                for column, (name, detail) in enumerate(zip(_NAMES, details, strict=True)):
                    place = (_left_of(column, detail.width), top + _TEXT, *detail.size)
                    panels.append(_Panel(f"{name}, the marked detail", np.asarray(detail), "", place))
                top += _TEXT + details[0].height
        picture, font = Image.new("RGB", (_WIDTH, top + _TEXT), _PAPER), ImageFont.load_default(15)
        for panel in panels:
            _draw(picture, panel, font)
        if box:
            _mark(picture, panels[0], box)
        ImageDraw.Draw(picture).text(
            (_GAP, top + _TEXT / 2), "ctdenoise: for research, not diagnosis.", _INK, font, "lm"
        )
        picture.save(path, "PNG")

    def save_thumbnail(self, path: Path, noise: float) -> None:
        """A detail at full size before and after, above the whole slice and the detail's residual."""
        row, picture = self._rows()[0], Image.new("RGB", (2 * _TILE + 2, 2 * _TILE + 2))
        details, box = self._details(row, noise, _TILE, 1)
        across, down = _pixels(row.size * _TILE / row.size.max())
        place = ((_TILE - across) // 2, _TILE + 2 + (_TILE - down) // 2, across, down)
        whole, font = _Panel("", self._greys(row, noise)[1], "", place), ImageFont.load_default(12)
        _draw(picture, whole, font)
        _mark(picture, whole, box)
        pen = ImageDraw.Draw(picture)
        for name, detail, corner in zip(_NAMES, details, ((0, 0), (1, 0), (1, 1)), strict=True):
            left, top = (k * (_TILE + 2) for k in corner)
            picture.paste(detail, (left + (_TILE - detail.width) // 2, top + (_TILE - detail.height) // 2))
            pen.text((left + 4, top + 2), name, _SIDE_INK, font, stroke_width=2, stroke_fill="black")
        picture.save(path, "JPEG", quality=80)
