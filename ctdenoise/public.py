"""What stands between a Python caller and each public function."""

import inspect
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from typing import Any, get_args

from ctdenoise.errors import CtdenoiseError, UnknownKeyword, for_python


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """The named parameters, and the keys of the TypedDict that its `**keywords` unpack."""
    names: list[str] = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            names += get_args(parameter.annotation)[0].__annotations__
        else:
            names.append(parameter.name)
    return names


def public_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as the package gives it out. Inside it, as in a batch's summary, faults keep their flags."""
    known = keywords_of(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                near = get_close_matches(name, known, n=1)
                remedy = f"Did you mean `{near[0]}`?" if near else f"help(ctdenoise.{function.__name__}) lists them."
                raise UnknownKeyword(f"{function.__name__} got an unexpected keyword argument {name!r}. {remedy}")
        try:
            return function(*arguments, **keywords)
        except CtdenoiseError as fault:
            fault.args = (for_python(fault.message),)
            raise

    call.__module__ = "ctdenoise"  # where pickle finds it
    return call
