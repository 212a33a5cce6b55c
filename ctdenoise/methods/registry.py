"""All the filters, by the name that `--method` takes."""

from ctdenoise.errors import ParameterError
from ctdenoise.methods.gaussian import GAUSSIAN
from ctdenoise.methods.geometric import GEOMETRIC, IM2DF, THREE_DF
from ctdenoise.methods.learned import LEARNED
from ctdenoise.methods.method import Method
from ctdenoise.methods.perona_malik import PERONA_MALIK
from ctdenoise.methods.platero import PLATERO_FILTER
from ctdenoise.methods.tensor import CED, EED, HDCS, HFH, HFL, RPM, WEICKERT

METHODS = {
    method.name: method
    for method in (
        *(HDCS, EED, CED, RPM, GAUSSIAN, HFH, HFL),
        *(GEOMETRIC, IM2DF, THREE_DF, PERONA_MALIK, WEICKERT, PLATERO_FILTER, LEARNED),
    )
}


DEFAULT_METHOD = HDCS
PARAMETERS = {name: parameter for method in METHODS.values() for name, parameter in method.parameters.items()}
PRESETS = ("auto", "paper", *dict.fromkeys(name for method in METHODS.values() for name in method.presets.others))


def method_named(name: str | None) -> Method:
    if not name:
        return DEFAULT_METHOD
    if str(name).lower() not in METHODS:
        raise ParameterError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name.lower()]
