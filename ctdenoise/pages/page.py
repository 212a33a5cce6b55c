"""Self-contained HTML pages. Data goes in as JSON, and the scripts only ever insert it as text."""

import base64
import io
import json
from pathlib import Path
from typing import Any

from ctdenoise.image.volume import Array
from ctdenoise.pages.display import to_grey
from ctdenoise.report.document import Report, to_builtin

_ASSETS = Path(__file__).with_name("assets")
_SCRIPTS = {
    "comparison": ("dom", "plot", "planes", "viewer", "comparison"),
    "bench": ("dom", "plot", "bench"),
    "harm": ("dom", "plot", "harm"),
    "cohort": ("dom", "plot", "cohort"),
    "methods": ("dom", "plot", "methods"),
    "study": ("dom", "study"),
}
_NO_NETWORK = "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def data_uri(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def png_uri(grey: Array) -> str:
    from PIL import Image

    buffer = io.BytesIO()
    Image.fromarray(grey).save(buffer, "PNG")
    return data_uri("png", buffer.getvalue())


def write_page(path: Path, kind: str, title: str, data: Report) -> None:
    def asset(name: str) -> str:
        return (_ASSETS / name).read_text(encoding="utf-8")

    payload = json.dumps(to_builtin(data), allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    scripts = "\n".join(asset(f"{name}.js") for name in _SCRIPTS[kind])
    path.write_text(
        f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_NO_NETWORK}">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{asset("page.css")}</style>
<header><h1>{title}</h1><span>ctdenoise: for research, not for diagnosis</span></header>
<main></main>
<script type="application/json" id="data">{payload}</script>
<script>"use strict";
{scripts}</script>
</html>
""",
        encoding="utf-8",
    )


def drawn_pictures(pictures: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [
        {key: value for key, value in each.items() if key not in ("planes", "window")}
        | {"images": {name: png_uri(to_grey(plane, *each["window"])) for name, plane in each["planes"].items()}}
        for each in pictures
    ]


def write_bench_page(path: Path, report: Report, pictures: list[dict[str, Any]]) -> None:
    drawn = drawn_pictures(pictures)
    write_page(path, "bench", f"Benchmark: {report['suite']}", {"report": report, "pictures": drawn})
