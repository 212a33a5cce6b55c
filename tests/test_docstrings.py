"""`help` on a public function is complete and true."""

import doctest
import inspect
import re

import pytest

import ctdenoise
from ctdenoise.cli import manual
from ctdenoise.methods.registry import METHODS
from ctdenoise.public import keywords_of

FUNCTIONS = [name for name in ctdenoise.__all__ if inspect.isfunction(getattr(ctdenoise, name))]


def described(function):
    """The names that start an entry, which is a line with an indented one below it."""
    heads = re.findall(r"^(\S.*)\n    \S", inspect.getdoc(function), re.MULTILINE)
    return {name for head in heads for name in head.partition(" : ")[0].split(", ")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_has_its_sections_and_every_parameter(name):
    function = getattr(ctdenoise, name)
    sections = re.findall(r"^(.+)\n-+$", inspect.getdoc(function), re.MULTILINE)
    assert {"Parameters", "Returns", "Examples"} <= set(sections)
    parameters = inspect.signature(function).parameters.values()
    assert {each.name for each in parameters if each.kind is not each.VAR_KEYWORD} <= described(function)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_examples_run(name):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(ctdenoise, name)), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    assert attempted and not failed


def test_denoise_describes_every_method_and_option():
    assert described(ctdenoise.denoise) - {"image"} == {*METHODS, *keywords_of(ctdenoise.denoise)}


@pytest.mark.parametrize(
    ("command", "function"),
    [
        *[(name, name) for name in ("batch", "bench", "evaluate", "harm", "info", "train")],
        *[("filter", "filter_file"), ("simulate-lowdose", "simulate_file"), ("phantom", "phantom_file")],
        *[("create", "create_study"), ("score", "score_study")],
    ],
)
def test_every_option_of_a_command_is_a_typed_keyword(command, function):
    options = next(context.command.params for context in manual.command_contexts() if context.info_name == command)
    names = {option.name for option in options} - {"no_report", "quiet", "verbose", "version"}
    assert names <= set(keywords_of(getattr(ctdenoise, function)))
