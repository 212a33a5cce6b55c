"""Fitting the automatic rule, and the data that the shipped rule and weights came from."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import ctdenoise
from ctdenoise.cli import fit_rule as tool
from ctdenoise.engine import auto
from ctdenoise.formats.reading import open_image
from ctdenoise.image.source import ArraySource
from ctdenoise.methods.registry import METHODS
from ctdenoise.methods.weights import SHIPPED, load_weights
from ctdenoise.system.resources import Workers
from ctdenoise.training.cases import patient_from, split
from ctdenoise.training.objective import Trial
from ctdenoise.training.rule import fit_rule
from ctdenoise.training.rule_cases import rule_cases

SHIPPED_RULES = json.loads(auto.RULE_FILE.read_text())


def noisy_phantom(seed):
    return ctdenoise.simulate_lowdose(ctdenoise.phantom("body", (8, 96, 96), (2, 0.9, 0.9)), noise=15, seed=seed)


def test_the_shipped_rule_and_weights_name_the_patients_that_they_came_from(real):
    patients = []
    for path in sorted(real.glob("patients/*")):
        with open_image(path) as source:
            patients.append(patient_from(path.name.removesuffix(".nii.gz"), source))
    seen, unseen = ({each.name: each.digest for each in group} for group in split(patients))
    assert SHIPPED_RULES["fitted_on"].items() >= seen.items()
    assert not set(SHIPPED_RULES["fitted_on"].values()) & set(unseen.values())
    about = load_weights(SHIPPED).network.about
    with open_image(real / "other/mr_t1_zero_filled.nii.gz") as source:
        head = patient_from("head", source).digest
    assert (about["trained_on"], about["held_out"]) == ([*seen.values(), head], list(unseen.values()))


def test_every_method_has_its_rules():
    wanted = {
        f"{name} {dims}-D": set(each.rule.fitted)
        for name, each in METHODS.items()
        for dims in {2, *each.dims}
        if each.rule.fitted
    }
    assert {name: set(rule) for name, rule in SHIPPED_RULES["rules"].items()} == wanted
    assert len(SHIPPED_RULES["fitted_on"]) >= 15


def test_a_fit_lowers_the_objective():
    method, workers = METHODS["perona-malik"], Workers(1)
    cases = rule_cases([patient_from("a", ArraySource(noisy_phantom(1)))], 4, workers)

    def objective(rule):
        total, random = 0, np.random.default_rng(9)
        for drawn in cases * 5:
            trial = Trial(method, drawn, drawn.case.scan, random, workers)
            scores = {name: float(auto.rule_features(drawn.case.scan) @ row) for name, row in rule.items()}
            images = trial.filtered(scores, None)[0]
            total += (
                np.log(trial.error(images)) / 2
                + trial.harm(images, scores)
                + trial.specks(images, trial.spread(images))
            )
        return total / (5 * len(cases))

    assert objective(fit_rule(method, False, cases, 80)) < objective(fit_rule(method, False, cases, 1)) - 0.01


def test_the_tool_writes_the_rules_with_their_patients():
    for seed in (1, 2):
        ctdenoise.write(noisy_phantom(seed), f"{seed}.nii")
    arguments = ["1.nii", "2.nii", "--output", "rule.json", "--rule", "hdcs 2-D", "--steps", "2", "--cases", "2"]
    arguments += ["--hold-out", "2"]
    assert CliRunner().invoke(tool.command, arguments, catch_exceptions=False).exit_code == 0
    found = json.loads(Path("rule.json").read_text())
    assert list(found["fitted_on"]) == ["1"] and list(found["rules"]) == ["hdcs 2-D"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--steps", 1, "--minutes", 1], "not both"), (["--minutes", 0], "above 0"), ([], "`train` extra")],
)
def test_train_names_wrong_usage_and_a_missing_pytorch(run, scan, monkeypatch, arguments, cause):
    monkeypatch.setattr("ctdenoise.workflows.training.find_spec", lambda name: None)
    assert cause in run("train", scan, "--output", "a.weights", *arguments, status=2).stderr
