"""Open the images that are measured together, whether they are files or in memory."""

from typing import Any

from ctdenoise.formats.in_memory import Sizes, as_in_memory_image
from ctdenoise.image.source import ArraySource, Source
from ctdenoise.workflows.inputs import InputOpener


def memory_source(image: Any, spacing: Sizes | None, inputs: InputOpener) -> Source:
    """The only scan of a command, in the units that the user has declared."""
    source = ArraySource(as_in_memory_image(image, spacing).volume)
    return source if source.header.rescale else inputs.in_declared_units(source, "image", is_alone=True)
