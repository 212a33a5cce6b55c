import numpy as np
import pytest

import ctdenoise
from ctdenoise.engine.request import GENERAL_PARAMETERS, FilterOptions
from ctdenoise.methods.registry import METHODS, PARAMETERS


def test_the_typed_options_are_the_declared_ones():
    assert set(FilterOptions.__annotations__) == {*PARAMETERS, *(each.name for each in GENERAL_PARAMETERS)}


@pytest.mark.parametrize("method", METHODS)
def test_keep_noise_puts_back_that_share_of_what_was_removed(noisy_body, method):
    image = noisy_body.data
    smooth, blended = (
        ctdenoise.denoise(image, noisy_body.spacing, method, keep_noise=share, destreak="off") for share in (0, 0.3)
    )
    assert abs(smooth - image).max() > 10
    np.testing.assert_allclose(blended, smooth + 0.3 * (image - smooth), atol=1e-3)


@pytest.mark.parametrize(
    "options", [["--preset", "paper"], ["--preset", "thorax"], ["--lambda-e", 30], ["--iterations", 3]]
)
def test_only_the_automatic_settings_keep_noise_unasked(report, scan, options):
    assert report("filter", scan, "a.nii")["parameters"]["keep_noise"] > 0.01
    assert report("filter", scan, "b.nii", *options)["parameters"]["keep_noise"] == 0


@pytest.mark.parametrize(
    ("method", "authors", "form"),
    [("perona-malik", "Perona and Malik", "Michel-González"), ("eed", "Weickert", "Mendrik")],
)
def test_a_filter_cites_its_own_authors_and_then_the_form_that_we_follow(method, authors, form):
    citation = METHODS[method].about.citation
    assert citation.startswith(authors) and f"In the form of: {form}" in citation
