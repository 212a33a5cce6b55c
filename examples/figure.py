"""Draw one axial slice of several CT images side by side, each with an enlarged detail, as a figure for a paper.

python examples/figure.py figure.png "Low dose=low.nii.gz" "HDCS=hdcs.nii.gz" --slice 10 --window 40,400
"""

import argparse

import numpy as np
import SimpleITK as sitk
from PIL import Image, ImageDraw, ImageFont

import ctdenoise

PANEL, GAP, DPI = 600, 8, 300  # a panel is printed 51 mm wide
DETAIL = 0.25  # of the slice's width
FONT = ImageFont.load_default(30)


def axial_slice(path, number):
    """With the patient's left on the right and the front at the top, and its width and height in mm."""
    volume = ctdenoise.read(path)
    image = sitk.GetImageFromArray(volume.data)
    axes = volume.affine[:3, :3]
    image.SetSpacing(volume.spacing[::-1])
    image.SetDirection((axes / np.linalg.norm(axes, axis=0)).ravel())
    image = sitk.DICOMOrient(image, "LPS")
    planes = sitk.GetArrayFromImage(image)
    if number is not None and not 1 <= number <= len(planes):
        raise SystemExit(f"--slice is {number}, but {path} has the slices 1 to {len(planes)}.")
    plane = planes[len(planes) // 2 if number is None else number - 1]
    return plane, np.multiply(image.GetSize(), image.GetSpacing())[:2]


def panel(picture, size, label, width_mm, bar_mm):
    """Enlarged without interpolation, which would smooth the noise."""
    shown = picture.resize(size, Image.Resampling.NEAREST)
    draw = ImageDraw.Draw(shown)
    style = {"fill": 255, "font": FONT, "stroke_width": 2, "stroke_fill": 0}
    right, bottom = size[0] - 20, size[1] - 20
    draw.text((14, 10), label, **style)
    draw.rectangle((right - bar_mm / width_mm * size[0], bottom - 6, right, bottom), fill=255, outline=0)
    draw.text((right, bottom - 14), f"{bar_mm} mm", anchor="rs", **style)
    return shown


def column(label, path, options):
    plane, (width_mm, height_mm) = axial_slice(path, options.slice)
    level, width = options.window
    picture = Image.fromarray(np.uint8(np.rint(255 * np.clip(np.nan_to_num(plane - level) / width + 0.5, 0, 1))))
    size = PANEL, round(PANEL * height_mm / width_mm)
    box = np.clip(np.add.outer([-DETAIL / 2, DETAIL / 2], options.centre), 0, 1)
    whole = panel(picture, size, label, width_mm, 50)
    ImageDraw.Draw(whole).rectangle(list((box * size).ravel()), outline=255, width=2)
    crop = picture.crop(tuple(np.rint(box * picture.size).astype(int).ravel()))
    return whole, panel(crop, size, "", width_mm * crop.width / picture.width, 10)


def pair(text):
    first, second = map(float, text.split(","))
    return first, second


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("output", help="a PNG or TIFF file")
parser.add_argument("images", nargs="+", metavar="LABEL=PATH")
parser.add_argument("--slice", type=int, help="counted from 1 at the feet; default: the middle one")
parser.add_argument("--window", type=pair, default=(40, 400), metavar="LEVEL,WIDTH", help="in HU; default: 40,400")
parser.add_argument("--centre", type=pair, default=(0.5, 0.5), metavar="X,Y", help="of the detail, each from 0 to 1")
options = parser.parse_args()
options.centre = np.clip(options.centre, DETAIL / 2, 1 - DETAIL / 2)

columns = [column(*named.split("=", 1), options) for named in options.images]
height = columns[0][0].height
figure = Image.new("L", (len(columns) * (PANEL + GAP) - GAP, 2 * height + GAP), 255)
for across, panels in enumerate(columns):
    for down, each in enumerate(panels):
        figure.paste(each, (across * (PANEL + GAP), down * (height + GAP)))
figure.save(options.output, dpi=(DPI, DPI))
