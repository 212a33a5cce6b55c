"""What each filter does to faint and small structures that are put into the scan. It needs no reference."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ctdenoise.engine.plan import Plan
from ctdenoise.engine.settings import resolve_values
from ctdenoise.errors import RESCALE, InputError
from ctdenoise.image.source import ArraySource, Source, in_hounsfield, independent_parts
from ctdenoise.image.volume import Array, Volume
from ctdenoise.metrics.harm.limits import LEAST_CONTRAST_KEPT, highest_strength
from ctdenoise.metrics.harm.ruler import ENOUGH_SITES, FEWEST_SITES, Filter, Ruler, StructureHarm
from ctdenoise.metrics.harm.structures import CALCIFICATION, LESION, STRUCTURES, VESSEL, Structure
from ctdenoise.noise.probes import acquired_axis, open_planes
from ctdenoise.report.types.bench import Curve, HarmRow, NoiseRow, Plot, StrengthRow, StructureRow
from ctdenoise.simulate.phantoms import phantom
from ctdenoise.workflows.bench.common import BenchRun
from ctdenoise.workflows.bench.harm_tables import add_tables
from ctdenoise.workflows.simulate import simulate_lowdose

_MOST_PLANES, _PHANTOM_NOISE = 32, 30.0
_STRENGTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_PLOTTED = (LESION, CALCIFICATION, VESSEL)
_SHOWN_SITES = 4


class _StrengthResult(NamedTuple):
    noise_sd: float
    kept: dict[Structure, float]


def _scan(bench: BenchRun) -> Source:
    """Up to 32 acquired planes from the middle, in HU, with NaN for padding and outside the mask."""
    if bench.scan is None:
        clean = phantom("body", bench.size((24, 400, 400)), (2.0, 0.8, 0.8))
        return ArraySource(simulate_lowdose(clean, noise=_PHANTOM_NOISE, seed=1, threads=bench.workers.count))
    source = in_hounsfield(ArraySource(bench.scan))
    if not source.is_ct:
        raise InputError(
            "The harm suite puts in lesions of so many HU, and this image is not CT. If it is, give ",
            RESCALE,
            ". Without a scan, the suite uses a phantom.",
        )
    part = max(independent_parts(source), key=lambda each: each.planes)
    data = open_planes(part, None, 0, part.planes)
    if bench.mask is not None:
        data[~bench.mask[part.z0 : part.z0 + part.planes]] = np.nan
    axis, spacing = acquired_axis(part.header, True), list(part.header.spacing)
    spacing.insert(0, spacing.pop(axis))
    data = np.moveaxis(data, axis, 0)[max(0, data.shape[axis] - _MOST_PLANES) // 2 :][:_MOST_PLANES]
    volume = Volume.from_array(np.ascontiguousarray(data), tuple(spacing))
    return ArraySource(Volume(volume.data, replace(volume._header, modality="CT")))


def _around_body(image: Array) -> tuple[slice, ...]:
    """Filtering the air again and again would only cost time."""
    is_body = np.mean(image > -500, axis=0) > 0.3
    spans = [np.flatnonzero(np.count_nonzero(is_body, axis) > 8) for axis in (1, 0)]
    return (slice(None), *(slice(at[0], at[-1] + 1) if len(at) else slice(None) for at in spans))


class _HarmSuite:
    def __init__(self, bench: BenchRun) -> None:
        self._bench, self._source = bench, _scan(bench)
        self._plans = [Plan.make(request, self._source, None, bench.workers) for request in bench.requests]
        image, scan = self._source.read(0, self._source.planes), self._plans[0].scan
        if scan.measured.level == 0:
            raise InputError("The scan has no noise, so every structure is detected. Add some with simulate-lowdose.")
        self._box = _around_body(image)
        self._ruler = Ruler(image[self._box].copy(), scan.spacing, scan.measured.grain)
        self._done, self._steps = 0, 1
        bench.warnings += scan.noise.warnings()

    def _filter(self, plan: Plan) -> Filter:
        plan = plan.stopped(plan.moments(self._bench.workers)) if plan.request.stop else plan
        cropped = replace(plan, scan=plan.scan.cropped(self._ruler.image, self._box))
        return partial(cropped.apply, workers=self._bench.workers)

    def _structures(self) -> list[Structure]:
        counts = {structure: self._ruler.count(structure) for structure in STRUCTURES}
        if counts[LESION] < FEWEST_SITES:
            raise InputError(
                f"Only {counts[LESION]} sites of uniform tissue were found, and {FEWEST_SITES} are needed. "
                "Give more slices, or a scan with large organs such as the liver."
            )
        chosen = [structure for structure, count in counts.items() if count >= FEWEST_SITES]
        if lacking := [
            each.full_label for each in STRUCTURES if each not in chosen and (counts[each] or not each.in_lung)
        ]:
            self._bench.warnings.append(f"Too few uniform sites, so left out: {'; '.join(lacking)}.")
        if counts[LESION] < ENOUGH_SITES / 2:
            self._bench.warnings.append(
                f"There are only {counts[LESION]} uniform sites, which overlap, so d′ is rough. More slices help."
            )
        return chosen

    def _sweep(self, plan: Plan, measured: _StrengthResult) -> dict[float, _StrengthResult]:
        """By strength. `measured` is at the plan's own, and is reused so that the answer agrees with the table."""
        ruler, structures = self._ruler, list(measured.kept)
        layouts = ruler.shared_layouts(structures)
        sweep = {0.0: _StrengthResult(self._bench.noise_left[0]["noise_sd"], dict.fromkeys(structures, 1.0))}
        sweep.setdefault(plan.request.strength, measured)
        for strength in _STRENGTHS:
            if strength not in sweep:
                request = replace(plan.request, strength=strength)
                apply = self._filter(Plan(request, plan.scan, resolve_values(request, plan.scan)))
                plain = apply(ruler.image)
                sweep[strength] = _StrengthResult(
                    ruler.noise_left(plain).sd, ruler.kept_together(layouts, apply, plain)
                )
            self._advance()
        return dict(sorted(sweep.items()))

    def _advance(self) -> None:
        self._done += 1
        self._bench.advance(self._done / self._steps)

    def _draw(self, found: dict[Structure, dict[str, StructureHarm]]) -> None:
        bench = self._bench
        for structure, harms in found.items():
            shown = {"unfiltered": next(iter(harms.values())).examples[0]}
            shown |= {name: harm.examples[1] for name, harm in harms.items()}
            ground = np.median(shown["unfiltered"], axis=(1, 2), keepdims=True)
            mosaics = {name: _mosaic((each - ground)[:_SHOWN_SITES]) for name, each in shown.items()}
            width = max(
                0 if structure.kind == LESION.kind else 2 * abs(structure.contrast), 5 * self._plans[0].scan.level
            )
            bench.picture(structure.full_label, mosaics, 0, width)

    def run(self) -> None:
        bench, ruler = self._bench, self._ruler
        found: dict[Structure, dict[str, StructureHarm]] = {structure: {} for structure in self._structures()}
        sweeps: dict[str, dict[float, _StrengthResult]] = {}
        self._steps = sum(len(found) + (len(_STRENGTHS) if request.takes_strength else 0) for request in bench.requests)
        bench.noise_left.append(_noise_row("unfiltered", ruler, ruler.image))
        for plan in self._plans:
            name, apply = plan.request.method.name, self._filter(plan)
            bench.warnings += plan.request.method.warnings(plan.scan, plan.values)
            bench.noise_left.append(noise := _noise_row(name, ruler, plain := apply(ruler.image)))
            for structure, harms in found.items():
                harms[name] = ruler.harm(structure, apply, plain)
                bench.harm.append(_harm_row(name, structure, harms[name]))
                self._advance()
            if plan.request.takes_strength:
                kept = {structure: harms[name].contrast_kept[0] for structure, harms in found.items()}
                sweeps[name] = self._sweep(plan, _StrengthResult(noise["noise_sd"], kept))
                bench.strength_limits += [_strength_row(name, structure, sweeps[name]) for structure in found]
            else:
                bench.warnings.append(f"The options fix how much {name} smooths, so no other strength was tried.")
        bench.plots += [_plot(structure, sweeps) for structure in _PLOTTED if sweeps and structure in found]
        if bench.has_page:
            self._draw(found)


def _plot(structure: Structure, sweeps: dict[str, dict[float, _StrengthResult]]) -> Plot:
    curves = [
        Curve(
            name=name,
            x=[1 - each.noise_sd / sweep[0].noise_sd for each in sweep.values()],
            y=[each.kept[structure] for each in sweep.values()],
            labels=[f"{strength:g}" for strength in sweep],
        )
        for name, sweep in sweeps.items()
    ]
    return Plot(
        title=structure.full_label,
        x_label="share of the noise SD removed",
        y_label="share of the contrast kept",
        log_x=False,
        series=curves,
    )


def _mosaic(squares: Array) -> Array:
    framed = np.pad(squares, ((0, 0), (1, 1), (1, 1)), constant_values=-1e6)
    return np.block([list(framed[:2]), list(framed[2:])])


def _structure_row(method: str, structure: Structure) -> StructureRow:
    return StructureRow(
        method=method,
        structure=structure.kind,
        diameter_mm=structure.diameter,
        contrast=structure.contrast,
        direction=structure.direction_name,
    )


def _strength_row(method: str, structure: Structure, sweep: dict[float, _StrengthResult]) -> StrengthRow:
    kept = {strength: each.kept[structure] for strength, each in sweep.items()}
    return StrengthRow(
        **_structure_row(method, structure),
        highest_strength=highest_strength(kept),
        is_lower_bound=min(kept.values()) >= LEAST_CONTRAST_KEPT,
        strengths=list(kept),
        contrast_kept=list(kept.values()),
    )


def _harm_row(method: str, structure: Structure, harm: StructureHarm) -> HarmRow:
    return HarmRow(
        **_structure_row(method, structure),
        sites=harm.sites,
        contrast_kept=harm.contrast_kept[0],
        contrast_kept_interval=harm.contrast_kept[1:],
        d_prime_before=harm.d_prime_before,
        d_prime_ratio=harm.d_prime_ratio[0],
        d_prime_ratio_interval=harm.d_prime_ratio[1:],
    )


def _noise_row(method: str, ruler: Ruler, image: Array) -> NoiseRow:
    left = ruler.noise_left(image)
    return NoiseRow(
        method=method, specks_per_thousand=left.specks, noise_sd=left.sd, mean_frequency=left.mean_frequency
    )


def harm(bench: BenchRun) -> None:
    _HarmSuite(bench).run()
    add_tables(bench)
