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
from ctdenoise.training.cases import make_cases, patient_from, split
from ctdenoise.training.objective import Trial
from ctdenoise.training.rule import fit_rule

SHIPPED_RULES = json.loads(auto.RULE_FILE.read_text())


def noisy_phantom(seed):
    return ctdenoise.simulate_lowdose(ctdenoise.phantom("body", (8, 96, 96), (2, 0.9, 0.9)), noise=15, seed=seed)


def test_the_shipped_rule_and_weights_name_the_patients_that_they_came_from(real):
    patients = []
    for path in sorted(real.glob("patients/*")):
        with open_image(path) as source:
            patients.append(patient_from(path.name.removesuffix(".nii.gz"), source))
    seen, unseen = ({each.name: each.digest for each in group} for group in split(patients))
    assert (SHIPPED_RULES["fitted_on"], SHIPPED_RULES["held_out"]) == (seen, unseen)
    about = load_weights(SHIPPED).network.about
    with open_image(real / "other/mr_t1_zero_filled.nii.gz") as source:
        head = patient_from("head", source).digest
    assert (about["trained_on"], about["held_out"]) == ([*seen.values(), head], list(unseen.values()))


def test_every_method_has_its_rules_and_no_held_out_patient_was_fitted_on():
    wanted = {
        f"{name} {dims}-D": set(each.rule.fitted)
        for name, each in METHODS.items()
        for dims in {2, *each.dims}
        if each.rule.fitted
    }
    assert {name: set(rule) for name, rule in SHIPPED_RULES["rules"].items()} == wanted
    assert len(SHIPPED_RULES["fitted_on"]) >= 15
    assert not set(SHIPPED_RULES["fitted_on"].values()) & set(SHIPPED_RULES["held_out"].values())


def test_a_fit_lowers_the_objective():
    method, workers = METHODS["perona-malik"], Workers(1)
    cases = list(make_cases([patient_from("a", ArraySource(noisy_phantom(1)))], 2, 0, workers))

    def objective(rule):
        total, random = 0, np.random.default_rng(9)
        for case in cases * 5:
            trial = Trial(method, case, case.scan, random, workers)
            scores = {name: float(auto.rule_features(case.scan) @ row) for name, row in rule.items()}
            removed = trial.removed(scores, None)[0]
            total += np.log(trial.error(removed, scores)) / 2 + trial.harm(removed, scores)
        return total / 10

    assert objective(fit_rule(method, False, cases, 80)) < objective(fit_rule(method, False, cases, 1)) - 0.01


def test_the_tool_writes_the_rules_with_their_patients():
    for seed in (1, 2):
        ctdenoise.write(noisy_phantom(seed), f"{seed}.nii")
    arguments = ["1.nii", "2.nii", "--output", "rule.json", "--rule", "hdcs 2-D", "--steps", "2", "--cases", "1"]
    assert CliRunner().invoke(tool.command, arguments, catch_exceptions=False).exit_code == 0
    found = json.loads(Path("rule.json").read_text())
    assert sorted([*found["fitted_on"], *found["held_out"]]) == ["1", "2"] and list(found["rules"]) == ["hdcs 2-D"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--steps", 1, "--minutes", 1], "not both"), (["--minutes", 0], "above 0"), ([], "`train` extra")],
)
def test_train_names_wrong_usage_and_a_missing_pytorch(run, scan, monkeypatch, arguments, cause):
    monkeypatch.setattr("ctdenoise.workflows.training.find_spec", lambda name: None)
    assert cause in run("train", scan, "--output", "a.weights", *arguments, status=2).stderr
