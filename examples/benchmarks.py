"""For maintainers: run the benchmarks, and put their tables into the manual.

    python examples/benchmarks.py DATA --reports DIR [TABLE...]

DATA is the folder of real scans that the tests use. Each run's report is kept in DIR, and a run whose report is there
is not repeated. A table goes below the comment that names it, in README.md or docs/benchmarks.md.
"""

import argparse
import json
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import ctdenoise

ROOT = Path(__file__).parents[1]
PAIRS = ("chest", "abdomen", "thick", "liver")
HELD_OUT = ("lungfcp_0001", "lidc_0001", "cmbcrc_01068", "acrinflt_001")
SCANS = (*PAIRS, *HELD_OUT)
OURS = ("hdcs", "learned")
IN_DISC = np.hypot(*(np.indices((192, 192)) - 95.5)) < 20
# Each change, and the factor by which it makes the pixels smaller.
CHANGES = {
    "Upsampled twice": (lambda image: ndimage.zoom(image, (1, 2, 2), order=1), 2),
    "Each pixel repeated": (lambda image: image.repeat(2, 1).repeat(2, 2), 2),
    "Clipped to −45..105 HU": (lambda image: image.clip(-45, 105), 1),
    "Filled outside a small disc": (lambda image: np.where(IN_DISC, image, -1024), 1),
}

Table = list[list[str]]


def rows_of(report: dict[str, Any], name: str) -> list[dict[str, Any]]:
    return next(table["rows"] for table in report["tables"] if table["name"] == name)


def spread(values: list[float], digits: int = 2) -> str:
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


class Tables:
    """Each public method makes the table of its name."""

    def __init__(self, data: Path, reports: Path) -> None:
        self._data, self._reports = data, reports

    def _report(self, name: str, run: Callable[..., Any], scan: Path | None, **options: Any) -> dict[str, Any]:
        if not (path := self._reports / f"{name}.json").exists():
            run(scan, report=path, **options)
        return json.loads(path.read_text())

    def _pair(self, name: str) -> tuple[Path, Path]:
        if name in PAIRS:
            return self._data / f"lowdose/{name}_low.nii.gz", self._data / f"lowdose/{name}_full.nii.gz"
        low, full = self._reports / f"{name}.nii", self._data / f"patients/{name}.nii.gz"
        if not low.exists():
            ctdenoise.simulate_file(full, low, dose_fraction=0.25, seed=1)
        return low, full

    def _middle(self, path: Path, shape: tuple[int, int, int]) -> Path:
        if not (cut := self._reports / f"{'x'.join(map(str, shape))}-{path.name}").exists():
            scan = ctdenoise.read(path)
            starts = np.maximum(0, np.subtract(scan.data.shape, shape) // 2)
            ctdenoise.write(scan.data[*map(slice, starts, starts + shape)], cut, spacing=scan.spacing)
        return cut

    def _errors(self, name: str) -> dict[str, dict[str, float]]:
        low, full = (self._middle(path, (12, 512, 512)) for path in self._pair(name))
        report = self._report(f"quality-{name}", ctdenoise.bench, low, suite="quality", reference=full)
        return {row["filter"]: row for row in rows_of(report, "quality")}

    def _harm(self, name: str, method: str) -> dict[str, float]:
        scan = self._middle(self._pair(name)[0], (24, 288, 288))
        spacing = ctdenoise.read(scan).spacing
        # As functions they get no advice on a strength, which would take most of the time.
        filters = {each: partial(ctdenoise.denoise, spacing=spacing, method=each) for each in OURS}
        report = self._report(f"harm-{name}", ctdenoise.harm, scan, method=filters)

        def of(kind: str, mm: float, contrast: float, key: str = "contrast_kept") -> float:
            rows = [row for row in report["harm"] if row["method"] == method and row["structure"].startswith(kind)]
            found = [row[key] for row in rows if (row["diameter_mm"], row["contrast"]) == (mm, contrast)]
            return float(np.mean(found)) if found else np.nan  # where the scan has too few sites

        specks = next(row["specks_per_thousand"] for row in report["noise_left"] if row["method"] == method)
        return {
            "Lesion of 6 mm": of("lesion", 6, -20),
            "Its d′, after over before": of("lesion", 6, -20, "d_prime_ratio"),
            "Lesion of 4 mm": of("lesion", 4, -20),
            "Calcification of 2 mm": of("calcification", 2, 900),
            "Vessel of 1.5 mm and 300 HU": of("vessel", 1.5, 300),
            "Vessel of 1 mm": of("vessel", 1, 300),
            "Vessel of 100 HU": of("vessel", 1.5, 100),
            "Specks per thousand voxels": specks,
        }

    def _over_peer(self, method: str) -> str:
        return spread([self._errors(name)[method]["over_best_peer"] for name in SCANS])

    def error(self) -> Table:
        table = [["Scan", "Unfiltered", "Best peer", "`hdcs`", "`learned`"]]
        for name in SCANS:
            rows = self._errors(name)
            best = rows["hdcs"]["rmse"] / rows["hdcs"]["over_best_peer"]
            figures = rows["unfiltered"]["rmse"], best, *(rows[method]["rmse"] for method in OURS)
            table.append([name.partition("_")[0], *(f"{each:.1f}" for each in figures)])
        return table

    def methods(self) -> Table:
        names = [name for name, row in self._errors("chest").items() if row["setting"] == "default" and " " not in name]
        rows = sorted(([f"`{name}`", self._over_peer(name)] for name in names), key=lambda row: row[1])
        return [["Method", "Error over the best peer's"], *rows]

    def harm(self) -> Table:
        found = [[self._harm(name, method) for name in SCANS] for method in OURS]
        rows = [
            [key, *(spread([each[key] for each in scans if not np.isnan(each[key])]) for scans in found)]
            for key in found[0][0]
        ]
        return [["Mean, and range", "`hdcs`", "`learned`"], *rows]

    def headline(self) -> Table:
        (head, lesion, *_, vessel, _, _, specks), kept = self.harm(), ": contrast kept"
        errors = ["Error, where the best of five open filters has 1", *map(self._over_peer, OURS)]
        return [head, errors, [lesion[0] + kept, *lesion[1:]], [vessel[0] + kept, *vessel[1:]], specks]

    def other(self) -> Table:
        bone = self._middle(self._data / "other/microct_bone.nii.gz", (24, 160, 160))
        scans = {"T1 head": "dicom/mr", "Diffusion MR": "other/mr_diffusion.nii.gz", "Micro-CT": bone}
        table = [["Scan", "Unfiltered", "Best peer", "`hdcs`", "`learned`"]]
        for name, path in scans.items():
            report = self._report(f"quality-{name}", ctdenoise.bench, self._data / path, suite="quality")
            rows = {row["filter"]: row for row in rows_of(report, "quality")}
            best = rows["hdcs"]["rmse"] / rows["hdcs"]["over_best_peer"]
            figures = rows["unfiltered"]["rmse"], best, *(rows[method]["rmse"] for method in OURS)
            table.append([name, *(f"{each:.2f}" for each in figures)])
        return table

    def sweep(self) -> Table:
        report = self._report("sweep", ctdenoise.bench, None, suite="sweep", cases=500)
        rows = {"Drawn images": rows_of(report, "sweep")[0], "Sharp edges": rows_of(report, "sweep_edges")[0]}
        return [["Cases", "Number", "Mean", "Best", "Worst", "Above 1.05"]] + [
            [name, str(row["count"]), *(f"{row[key]:.2f}" for key in ("mean", "best", "worst")), str(row["worse"])]
            for name, row in rows.items()
        ]

    def doubt(self) -> Table:
        rows = rows_of(self._report("sweep", ctdenoise.bench, None, suite="sweep", cases=500), "sweep_doubt")
        return [["Doubt from", "Cases", "Median error", "Outside the bounds"]] + [
            [f"{row['doubt_from']:g}", str(row["count"]), f"{row['median_error']:.2f}", f"{outside:.0%}"]
            for row in rows
            for outside in [row["below_bounds"] + row["above_bounds"]]
        ]

    def altered(self) -> Table:
        scans = list(map(ctdenoise.read, self._pair("abdomen")))
        (low, full), spacing = (scan.data[4:16, 160:352, 160:352] for scan in scans), scans[0].spacing
        table = [["Change", "Unfiltered", "Altered first", "Denoised first"]]
        for name, (alter, factor) in CHANGES.items():
            result = ctdenoise.denoise(alter(low), tuple(np.divide(spacing, (1, factor, factor))))
            scored, images = np.s_[:, IN_DISC] if "disc" in name else ..., (low, ctdenoise.denoise(low, spacing))
            errors = [(each - alter(full))[scored] for each in (alter(images[0]), result, alter(images[1]))]
            table.append([name, *(f"{np.sqrt(np.mean(each**2)):.1f}" for each in errors)])
        return table

    def speed(self) -> Table:
        rows = rows_of(self._report("speed", ctdenoise.bench, self._data / "dicom/chest", suite="speed"), "ratios")
        return [["Time of", "Ratio"], *([row["times"], f"{row['ratio']:.3g}"] for row in rows)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", help="Default: all.")
    parser.add_argument("--reports", type=Path, required=True)
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", ctdenoise.CtdenoiseWarning)
    given.reports.mkdir(exist_ok=True)
    tables = Tables(given.data.resolve(), given.reports.resolve())
    for name in given.tables or [name for name in vars(Tables) if not name.startswith("_")]:
        head, *rows = getattr(tables, name)()
        text = "".join(f"| {' | '.join(row)} |\n" for row in (head, *rows)).replace(
            "\n", f"\n{'|---' * len(head)}|\n", 1
        )
        for page in (ROOT / "README.md", ROOT / "docs/benchmarks.md"):
            page.write_text(re.sub(rf"(<!-- {name} -->\n)(\|.*\n)*", rf"\g<1>{text}", page.read_text()))
        print(text, flush=True)


if __name__ == "__main__":
    main()
