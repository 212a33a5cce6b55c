"""All the filters, by the name that `--method` takes."""

from ctdenoise.errors import ParameterError
from ctdenoise.filters.gaussian import GAUSSIAN
from ctdenoise.filters.geometric import GEOMETRIC, IM2DF, THREE_DF
from ctdenoise.filters.method import Method
from ctdenoise.filters.perona_malik import PERONA_MALIK
from ctdenoise.filters.platero import PLATERO_FILTER
from ctdenoise.filters.tensor import CED, EED, HDCS, HFH, HFL, RPM, WEICKERT

METHODS = {
    method.name: method
    for method in (
        *(HDCS, EED, CED, RPM, GAUSSIAN, HFH, HFL),
        *(GEOMETRIC, IM2DF, THREE_DF, PERONA_MALIK, WEICKERT, PLATERO_FILTER),
    )
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise ParameterError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]
