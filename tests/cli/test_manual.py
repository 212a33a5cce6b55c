"""The README, the docs, the help texts, the man pages and the examples say what is true."""

import csv
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import tool

import ctdenoise
from ctdenoise.cli import manual
from ctdenoise.methods.parameters import flag
from ctdenoise.methods.registry import METHODS, PARAMETERS
from ctdenoise.metrics.catalogue import METRICS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def checkout(in_scratch_folder, monkeypatch):
    for folder in ("sample_data", "examples"):
        shutil.copytree(ROOT / folder, folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def shell(script):
    for program in ("jq", "make", "man"):
        if re.search(rf"\b{program} ", script) and not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


# Blocks marked `bash` or `py` install things, need a cluster or take minutes.
EXAMPLES = {
    f"{page.name}-{language}-{number}": (language, code)
    for page in PAGES
    for language in ("sh", "python")
    for number, code in enumerate(blocks(page, language), 1)
}


def names_in(language, code):
    """The files and folders that an example may mean, but for those in a command that replaces its outputs."""
    lines = [line for line in code.replace("\\\n", " ").splitlines() if not re.search("--force|force=True", line)]
    text = re.sub(r"(^|\s)#.*", "", "\n".join(lines))
    if language == "python":
        without_keys = re.sub(r'(?<=[\w)\]])\["\w+"\]', "[]", text)
        text = " ".join(re.findall(r'"[^"\n]*"', without_keys))
    return {word.split("/")[0] for word in re.findall(r"[\w./-]+", text)}


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_runs_by_itself_and_takes_no_name_of_another(example):
    """So the examples run in any order. Since each works alone, one that names this one's output would write it too."""
    (language, code), before = EXAMPLES[example], set(os.listdir())
    if language == "sh":
        shell(code)
    else:
        exec(code, {})
    written = set(os.listdir()) - before
    clashes = {other: written & names_in(*EXAMPLES[other]) for other in EXAMPLES if other != example}
    assert not {other: names for other, names in clashes.items() if names}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
    for target, anchor in re.findall(r"\]\(([\w/]+\.md)?#([^)]+)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_docs_name_every_method_option_metric_and_public_name():
    def text(name):
        return (ROOT / "docs" / name).read_text()

    assert not [name for name in [*METHODS, *map(flag, PARAMETERS)] if f"`{name}`" not in text("methods.md")]
    assert not [name for name in METRICS if f"`{name}`" not in text("metrics.md")]
    assert not [name for name in ctdenoise.__all__ if f"`{name}" not in text("python.md")]


@pytest.mark.parametrize("of_training", [False, pytest.param(True, marks=pytest.mark.torch)])
def test_the_examples_in_the_help_run(run, of_training):
    if of_training:
        pytest.importorskip("torch")
    Path("cohort").mkdir()
    shutil.copytree("sample_data/dicom", "ct_folder")
    for name, copies in (("low_dose", ["scan.nii.gz", "cohort/a.nii.gz"]), ("noise_free", ["full.nii.gz"])):
        for copy in copies:
            shutil.copy(f"sample_data/{name}.nii.gz", copy)
    examples = dict.fromkeys(line for context in manual.command_contexts() for line in manual.examples(context))
    chosen = [line for line in examples if line.startswith("ctdenoise train") == of_training]
    assert len(examples) > 15 and chosen
    for line in chosen:
        if "|" in line:
            shell(line)
        elif "study score" not in line:  # the answers come from a browser
            run(*shlex.split(line)[1:])


def test_the_man_pages_are_current():
    """`python -m ctdenoise.cli.manual man` makes them."""
    assert {path.name: path.read_text() for path in ROOT.glob("man/*")} == manual.man_pages()


def test_the_man_pages_render_cleanly():
    for path in ROOT.glob("man/*"):
        shown = tool("man", "--warnings", "-E", "UTF-8", "-l", path)
        assert "EXIT STATUS" in shown.stdout and "warning" not in shown.stderr.replace("cannot adjust line", "")


def test_the_makefile_builds_in_parallel_and_only_what_changed():
    def make(methods):
        printed = shell(f"make -j3 -f examples/Makefile FOLDER=full DOSES=0.25 METHODS='{methods}'")
        return sorted(re.findall(r"^(?:ctdenoise |python3 examples/)(\S+)", printed, re.MULTILINE))

    Path("full").mkdir()
    shutil.copytree("sample_data/dicom", "full/p.1")
    shutil.copy("sample_data/low_dose.nii.gz", "full/p.2.nii.gz")
    assert make("") == ["evaluate", "median.py", "median.py", "simulate-lowdose", "simulate-lowdose"]
    assert make("") == []
    assert make("hdcs") == ["evaluate", "filter", "filter"]
    with Path("results/table-groups.csv").open() as table:
        rows = {row["method"]: row for row in csv.DictReader(table) if row["metric"] == "rmse"}
    assert [(name, row["n"]) for name, row in rows.items()] == [("unfiltered", "2"), ("hdcs", "2"), ("median", "2")]
    assert float(rows["hdcs"]["mean"]) < float(rows["unfiltered"]["mean"]) and Path("results/index.html").is_file()


def test_the_slurm_script_covers_the_cohort_when_each_task_is_submitted_by_itself():
    task = "SHARDS=2 SLURM_ARRAY_TASK_ID={0} SLURM_ARRAY_TASK_MAX={0} sh examples/cohort.slurm sample_data out"
    for number in (1, 2):
        shell(task.format(number))
        assert len(list(Path("out").glob("*.ctdenoise.json"))) == 2 * number
    script = Path("examples/cohort.slurm").read_text()
    assert re.search(r"--array=1-(\d+)", script)[1] == re.search(r"SHARDS:-(\d+)", script)[1]


def test_the_makefile_for_measuring_makes_two_doses_agree():
    shell("make -f examples/measuring.mk")
    with Path("measured/measures.csv").open() as table:
        sd = {(Path(row["input"]).name[6:8], row["stage"]): float(row["sd"]) for row in csv.DictReader(table)}
    assert abs(sd["50", "after"] - sd["25", "after"]) < (sd["50", "before"] - sd["25", "before"]) / 3
