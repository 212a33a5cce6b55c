"""The page of the harm suite."""

from pathlib import Path
from typing import Any

from ctdenoise.metrics.harm.limits import LEAST_CONTRAST_KEPT, LEAST_D_PRIME_RATIO, MOST_SPECKS
from ctdenoise.pages.page import drawn_pictures, write_page
from ctdenoise.report.document import Report


def write_harm_page(path: Path, report: Report, pictures: list[dict[str, Any]]) -> None:
    limits = {"kept": LEAST_CONTRAST_KEPT, "dPrime": LEAST_D_PRIME_RATIO, "specks": MOST_SPECKS}
    write_page(path, "harm", "Harm", {"report": report, "limits": limits, "pictures": drawn_pictures(pictures)})
