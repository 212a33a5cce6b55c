"""Round the main columns of `ctdenoise evaluate --csv` for a paper, as Markdown or as LaTeX.

python examples/table.py errors.csv "Low dose" HDCS --latex
"""

import argparse
import csv
from pathlib import Path

# Each metric's heading and decimals.
COLUMNS = {"rmse": ("RMSE (HU)", 1), "psnr": ("PSNR (dB)", 1), "ssim": ("SSIM", 3), "noise_sd": ("Noise SD (HU)", 1)}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("csv", type=Path)
parser.add_argument("labels", nargs="+", help="one for each image, in the order in which they were evaluated")
parser.add_argument("--latex", action="store_true")
options = parser.parse_args()

results = list(csv.DictReader(options.csv.read_text().splitlines()))
if len(results) != len(options.labels):
    parser.error(f"{options.csv} has {len(results)} images. Give as many labels.")
head = ["Image", *(heading for heading, _ in COLUMNS.values())]
rows = [
    [label, *(f"{float(result[key]):.{places}f}" if result.get(key) else "" for key, (_, places) in COLUMNS.items())]
    for label, result in zip(options.labels, results, strict=True)
]
if options.latex:
    first, *rest = (" & ".join(row) + r" \\" for row in (head, *rows))
    print(rf"\begin{{tabular}}{{l{'r' * len(COLUMNS)}}}", first, r"\hline", *rest, r"\end{tabular}", sep="\n")
else:
    for row in (head, ["---", *["---:"] * len(COLUMNS)], *rows):
        print(f"| {' | '.join(row)} |")
