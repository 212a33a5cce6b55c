"""Small structures that are put into a patch of CT, so that the network learns to keep them."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ctdenoise.image.volume import Array
from ctdenoise.methods.method import Scan
from ctdenoise.metrics.harm.ruler import with_copies
from ctdenoise.metrics.harm.structures import DIRECTIONS, Structure, draw_structure, random_vessel
from ctdenoise.noise.model import BODY

# How often each kind is put in, and the weight of the contrast that it loses.
_KINDS = {"vessel": (0.5, 1.5), "lesion": (0.2, 1.0), "calcification": (0.15, 1.5), "nothing": (0.15, 0.0)}
_AXIAL_SHARE = 0.4  # of the vessels. These lie in one slice or cross all, which a random direction seldom does
_MARGIN = 16  # pixels, so that a long vessel can reach beyond the patch
# The range of d′ over which a structure's weight rises. To keep a fainter one, the network would keep specks too.
_FAINT, _CLEAR = 4.0, 7.0


class Insert(NamedTuple):
    added: Array
    gauge: Array  # its product with what a filter removed is the share of the contrast that was lost
    weight: float


def _structure(kind: str, random: np.random.Generator) -> Structure:
    if kind == "lesion":
        return Structure(kind, random.uniform(3.5, 8), random.choice([-1, -1, 1]) * random.uniform(15, 45))
    if kind == "calcification":
        return Structure(kind, random.uniform(1, 2.5), random.uniform(400, 1200))
    vessel = random_vessel(random)
    is_axial = random.random() < _AXIAL_SHARE
    return vessel._replace(direction=str(random.choice(list(DIRECTIONS)))) if is_axial else vessel


def _placed(structure: Structure, scan: Scan, shape: tuple[int, ...], random: np.random.Generator) -> Array:
    z, y, x = random.uniform(-0.5, 0.5, 3) * scan.spacing
    grain = scan.measured.grain * random.uniform(0.8, 1.5)
    small = draw_structure(structure, scan.spacing, grain, (z * random.random(), y, x))
    margin = max(_MARGIN, *small.shape[1:])
    place = [random.integers(1, shape[0] - 1), *(margin + random.integers(6, size - 6) for size in shape[1:])]
    wide = np.zeros((shape[0], *(size + 2 * margin for size in shape[1:])), np.float32)
    return with_copies(wide, small, np.array([place]))[:, margin:-margin, margin:-margin]


def detectability(added: Array, noise: Array) -> float:
    """The d′ of a matched filter, whose response to noise comes from sliding it over the patch."""
    return float(np.sum(added**2) / (fft.irfftn(fft.rfftn(added) * fft.rfftn(noise), added.shape).std() + 1e-30))


def draw_insert(scan: Scan, tissue: Array, noise: Array, random: np.random.Generator) -> Insert:
    """`tissue` is the patch without noise. Where that is uneven, what is removed says little about the structure."""
    kind = str(random.choice(list(_KINDS), p=[share for share, _ in _KINDS.values()]))
    nothing = np.zeros(tissue.shape, np.float32)
    if kind == "nothing" or not scan.is_ct:
        return Insert(nothing, nothing, 0.0)
    added = _placed(_structure(kind, random), scan, tissue.shape, random)
    core = (abs(added) >= 0.5 * abs(added).max()) * added
    gauge, weight = core / np.sum(core * added), _KINDS[kind][1]
    around = tissue[ndimage.maximum_filter(core != 0, (1, 3, 3))]
    if np.median(around) < BODY or around.std() > 50 + scan.level:
        weight = 0.0
    elif kind != "lesion":
        weight *= np.clip((detectability(added, noise) - _FAINT) / (_CLEAR - _FAINT), 0, 1)
    return Insert(added, gauge, float(weight))
