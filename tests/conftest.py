import json
import logging
import os
import warnings
from importlib import resources
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import ctdenoise
from ctdenoise.cli.main import cli

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

SCHEMA = json.loads((resources.files("ctdenoise") / "report.schema.json").read_text())


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CTDENOISE_THREADS", raising=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctdenoise.CtdenoiseWarning)
        yield
    logging.getLogger("ctdenoise").handlers.clear()


@pytest.fixture(scope="session")
def real():
    """The folder of real scans."""
    folder = os.environ.get("CTDENOISE_TEST_DATA")
    if not folder or not (Path(__file__).parents[1] / folder).is_dir():
        pytest.skip("CTDENOISE_TEST_DATA does not name a folder of real scans")
    return (Path(__file__).parents[1] / folder).resolve()


@pytest.fixture(scope="session")
def sample():
    return Path(__file__).parents[1] / "sample_data"


@pytest.fixture
def run():
    """Run a command in this process, and check its exit status."""

    def invoke(*arguments, status=0, stdin=None):
        result = CliRunner().invoke(cli, list(map(str, arguments)), input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        return result

    return invoke


@pytest.fixture
def report(run):
    """Run a command, and return its report after checking it against the schema."""

    def invoke(*arguments, status=0):
        document = json.loads(run(*arguments, "--report", "-", status=status).stdout, parse_constant=pytest.fail)
        jsonschema.validate(document, SCHEMA)
        return document

    return invoke


@pytest.fixture(scope="session")
def noisy_body():
    """A small CT-like volume of whole HU."""
    body = ctdenoise.phantom("body", (12, 64, 80), (1.5, 0.8, 0.8))
    return body.with_data(np.rint(body.data + np.random.default_rng(0).normal(0, 25, body.data.shape)).astype("f4"))


@pytest.fixture
def scan(noisy_body):
    ctdenoise.write(noisy_body, "scan.nii")
    return Path("scan.nii")
