"""What each filter does to faint and small structures that are put into the scan. It needs no reference."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ctdenoise.engine.memory import require_memory
from ctdenoise.engine.plan import Plan, measured_scan
from ctdenoise.engine.request import Request
from ctdenoise.errors import RESCALE, SPACING, InputError
from ctdenoise.image.source import ArraySource, in_hounsfield, independent_parts
from ctdenoise.image.volume import Array, Header, Volume
from ctdenoise.metrics.harm.limits import Shares, checked_strength
from ctdenoise.metrics.harm.ruler import ENOUGH_SITES, FEWEST_SITES, Filter, Ruler, StructureHarm
from ctdenoise.metrics.harm.structures import CALCIFICATION, FINEST_MM, LESION, STRUCTURES, VESSEL, Structure
from ctdenoise.metrics.unit_mismatch import unit_mismatch
from ctdenoise.noise.probes import acquired_axis, open_planes
from ctdenoise.report.types import Curve, HarmRow, MethodRow, NoiseRow, Plot, StrengthRow, StructureRow
from ctdenoise.simulate.phantoms import phantom
from ctdenoise.workflows.bench.common import BenchRun
from ctdenoise.workflows.bench.harm_tables import add_tables
from ctdenoise.workflows.bench.outside import MOST_STACKED_VOXELS, OutsideDenoiser, StackedRuns
from ctdenoise.workflows.simulate import simulate_lowdose

_MOST_PLANES, _PHANTOM_NOISE, _AIR = 32, 30.0, -1000.0
_WIDEST_PIXEL, _WIDEST_STEP = 5.0, 50.0  # mm
_STRENGTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_PLOTTED = (LESION, CALCIFICATION, VESSEL)
_SHOWN_SITES = 4


class _StrengthResult(NamedTuple):
    noise_sd: float
    kept: dict[Structure, float]


def check_voxel_size(header: Header) -> None:
    finest, middle, widest = sorted(header.spacing)
    if finest < FINEST_MM or middle > _WIDEST_PIXEL or widest > _WIDEST_STEP:
        raise InputError(
            f"The voxels measure {' × '.join(f'{size:g}' for size in header.spacing[::-1])} mm. The harm suite puts in "
            f"structures of 1 to 14 mm, which need a patient's scan, with pixels of {FINEST_MM:g} to "
            f"{_WIDEST_PIXEL:g} mm and slices at most {_WIDEST_STEP:g} mm apart. If the header is wrong, give ",
            SPACING,
            ".",
        )


def _middle_planes(bench: BenchRun) -> tuple[Volume, Array]:
    """Up to 32 acquired planes in HU, and which of their voxels are neither padding nor outside the mask."""
    scan = bench.scan
    if scan is None:
        clean = phantom("body", bench.size((24, 400, 400)), (2.0, 0.8, 0.8))
        scan = simulate_lowdose(clean, noise=_PHANTOM_NOISE, seed=1, threads=bench.workers.count)
    source = in_hounsfield(ArraySource(scan))
    if not source.is_ct:
        raise InputError(
            "The harm suite puts in lesions of so many HU, and this image is not CT. If it is, give ",
            RESCALE,
            ". Without a scan, the suite uses a phantom.",
        )
    part = max(independent_parts(source), key=lambda each: each.planes)
    is_open = ~np.isnan(open_planes(part, None, 0, part.planes))
    if bench.mask is not None:
        is_open &= bench.mask[part.z0 : part.z0 + part.planes]
    axis = acquired_axis(part.header, True)
    order, first = [axis, *sorted({0, 1, 2} - {axis})], max(0, is_open.shape[axis] - _MOST_PLANES) // 2
    data, is_open = (each.transpose(order)[first:][:_MOST_PLANES] for each in (part.read(0, part.planes), is_open))
    data = np.nan_to_num(data.astype(np.float32, "C"), nan=_AIR, posinf=_AIR, neginf=_AIR)
    volume = Volume.from_array(data, tuple(part.header.spacing[k] for k in order))
    # An outside denoiser may go by the patient's orientation.
    axes, affine = part.header.affine[:3, [2 - k for k in order[::-1]]], part.header.affine.copy()
    affine[:3, :3] = axes / np.linalg.norm(axes, axis=0) * volume.spacing[::-1]
    affine[:3, 3] += first * affine[:3, 2]
    return Volume(data, replace(volume._header, modality="CT", affine=affine)), is_open.copy()


def _shares(harm: StructureHarm) -> Shares:
    return harm.contrast_kept[0], harm.d_prime_ratio[0]


class _HarmSuite:
    def __init__(self, bench: BenchRun) -> None:
        self._bench, (self._scan, self._is_open) = bench, _middle_planes(bench)
        image = np.where(self._is_open, self._scan.data, np.float32("nan"))
        source = ArraySource(self._scan.with_data(image))
        self._plans = [Plan.make(request, source, None, bench.workers) for request in bench.requests]
        scan = self._plans[0].scan if self._plans else measured_scan(Request.of(), source, None, bench.workers)
        if scan.measured.level == 0:
            raise InputError("The scan has no noise, so every structure is detected. Add some with simulate-lowdose.")
        self._ruler, self._level = Ruler(image, scan.spacing, scan.measured.grain), scan.level
        bench.warnings += scan.noise.warnings()
        self._found: dict[Structure, dict[str, StructureHarm]] = {structure: {} for structure in self._structures()}
        self._sweeps: dict[str, dict[float, _StrengthResult]] = {}
        swept = sum(request.takes_strength for request in bench.requests)
        self._done = 0
        self._steps = len(self._found) * (len(self._plans) + len(bench.outside) + swept) + len(_STRENGTHS) * swept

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

    def _advance(self) -> None:
        self._done += 1
        self._bench.advance(self._done / self._steps)

    def _record(self, name: str, plain: Array, harm_of: Callable[[Structure], StructureHarm]) -> None:
        self._bench.noise_left.append(_noise_row(name, self._ruler, plain))
        for structure, harms in self._found.items():
            harms[name] = harm_of(structure)
            self._bench.harm.append(_harm_row(name, structure, harms[name]))
            self._advance()

    def _filter(self, plan: Plan) -> tuple[Filter, Array]:
        """Also gives what it makes of the scan itself."""
        plan = plan.stopped(plan.moments(self._bench.workers)) if plan.request.stop else plan
        apply = partial(plan.apply, workers=self._bench.workers)
        return apply, apply(self._ruler.image)

    def _at_strength(self, plan: Plan, strength: float) -> tuple[Filter, Array]:
        """As the user gets it, who gives --strength in place of --target-noise."""
        request = replace(plan.request, strength=strength, target_noise=None)
        return self._filter(Plan.of(request, plan.scan, self._bench.workers))

    def _sweep(self, plan: Plan, known: dict[float, _StrengthResult]) -> dict[float, _StrengthResult]:
        """By strength, at a few sites. What is `known` from all sites is reused, so that it agrees with the table."""
        ruler, structures = self._ruler, list(self._found)
        layouts = ruler.shared_layouts(structures)
        sweep = known | {0.0: _StrengthResult(self._bench.noise_left[0]["noise_sd"], dict.fromkeys(structures, 1.0))}
        for strength in _STRENGTHS:
            if strength not in sweep:
                apply, plain = self._at_strength(plan, strength)
                sweep[strength] = _StrengthResult(
                    ruler.noise_left(plain).sd, ruler.kept_together(layouts, apply, plain)
                )
            self._advance()
        return dict(sorted(sweep.items()))

    def _advise(self, name: str, plan: Plan) -> None:
        def measure(structure: Structure, strength: float) -> Shares:
            return _shares(self._ruler.harm(structure, *self._at_strength(plan, strength)))

        # A target also sets the share that is put back, so its result is that of no --strength.
        own = [] if plan.target else [plan.request.strength]
        shares = {structure: _shares(harms[name]) for structure, harms in self._found.items()}
        kept = {structure: contrast for structure, (contrast, _) in shares.items()}
        measured = _StrengthResult(self._bench.noise_left[-1]["noise_sd"], kept)
        sweep = self._sweeps[name] = self._sweep(plan, dict.fromkeys(own, measured))
        for structure in self._found:
            rough = {strength: each.kept[structure] for strength, each in sweep.items()}
            checked = checked_strength(partial(measure, structure), dict.fromkeys(own, shares[structure]), rough)
            self._bench.strength_limits.append(_strength_row(name, structure, rough, *checked))
            self._advance()

    def _test_plan(self, plan: Plan) -> None:
        bench, request, (apply, plain) = self._bench, plan.request, self._filter(plan)
        name = request.method.name
        bench.warnings += request.method.warnings(plan.scan, plan.values)
        self._record(name, plain, partial(self._ruler.harm, apply=apply, plain=plain))
        bench.methods.append(row := MethodRow(method=name))
        if not request.takes_strength:
            bench.warnings.append(f"The options fix how much {name} smooths, so no other strength was tried.")
            return
        row["strength"] = request.strength
        if target := plan.target:
            row["strength"], row["keep_noise"] = target["strength"], target["keep_noise"]
            row["target_sd"], row["outcome"] = target["sd"], target["outcome"]
        self._advise(name, plan)

    def _test_outside(self, denoiser: OutsideDenoiser) -> None:
        bench, ruler, name = self._bench, self._ruler, denoiser.name
        count = sum(len(ruler.layouts(structure)) for structure in self._found)
        # The stack, the denoiser's result for it as it is read, and that for the scan itself.
        require_memory("An outside denoiser", 16 * min(count * ruler.image.size, MOST_STACKED_VOXELS))
        runs = StackedRuns(denoiser, self._scan, self._is_open, count)
        if how := unit_mismatch(runs.plain, ruler.image):
            bench.warnings.append(f"The values from {name} are {how} those that it was given. It should return HU.")
        results = runs.results(marked for structure in self._found for marked in ruler.marked(structure))
        self._record(name, runs.plain, partial(ruler.harm_in, results=results))
        bench.methods.append(row := MethodRow(method=name, calls=denoiser.calls))
        if denoiser.command:
            row["command"] = denoiser.command

    def _draw(self) -> None:
        for structure, harms in self._found.items():
            shown = {"unfiltered": next(iter(harms.values())).examples[0]}
            shown |= {name: harm.examples[1] for name, harm in harms.items()}
            ground = np.median(shown["unfiltered"], axis=(1, 2), keepdims=True)
            mosaics = {name: _mosaic((each - ground)[:_SHOWN_SITES]) for name, each in shown.items()}
            width = max(0 if structure.kind == LESION.kind else 2 * abs(structure.contrast), 5 * self._level)
            # Clear of the structure's blurred edge, as a share of a square's height and width.
            ring = (structure.diameter / np.array(self._scan.spacing[1:]) + 4) / (
                np.array(mosaics["unfiltered"].shape) / 2
            )
            self._bench.picture(structure.full_label, mosaics, 0, width, ring=ring)

    def run(self) -> None:
        bench = self._bench
        bench.noise_left.append(_noise_row("unfiltered", self._ruler, self._ruler.image))
        for denoiser in bench.outside:  # first, since they are the likelier to fail
            self._test_outside(denoiser)
        for plan in self._plans:
            self._test_plan(plan)
        bench.plots += [_plot(each, self._sweeps) for each in _PLOTTED if self._sweeps and each in self._found]
        if bench.has_page:
            self._draw()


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


def _strength_row(
    method: str, structure: Structure, kept: dict[float, float], strength: float, shares: Shares
) -> StrengthRow:
    return StrengthRow(
        **_structure_row(method, structure),
        highest_strength=strength,
        is_lower_bound=strength == max(kept),
        checked_contrast_kept=shares[0],
        checked_d_prime_ratio=shares[1],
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


def harm_suite(bench: BenchRun) -> None:
    _HarmSuite(bench).run()
    add_tables(bench)
