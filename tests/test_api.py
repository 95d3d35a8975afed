"""Programs written against the released signatures, in `api.txt`, keep working."""

import importlib
import inspect
from functools import reduce
from pathlib import Path

import pytest

import pmhmm

LINES = Path(__file__).with_name("api.txt").read_text().splitlines()
(SOURCE,) = (line.split(": ")[1] for line in LINES if line.startswith("**source"))
RETURNED = {"Predictive": "predicting", "Monitor": "monitoring", "FilteredLaw": "theta"}


def found(name):
    first, *rest = name.split(".")
    if first in RETURNED:
        return getattr(
            getattr(importlib.import_module(f"pmhmm.posterior.{RETURNED[first]}"), first), *rest
        )
    return reduce(getattr, rest, pmhmm)


def parameters_of(item):
    signature = inspect.signature(item.__new__ if hasattr(item, "dist") else item)
    return {name: p for name, p in signature.parameters.items() if name not in ("cls", "self")}


@pytest.mark.parametrize("line", [line for line in LINES if not line.startswith("**")])
def test_a_released_signature_still_takes_its_calls(line):
    name, _, arguments = line.partition("(")
    item = found(name)
    if not arguments:
        assert isinstance(item, property)
        return
    released = parameters_of(eval(f"lambda {arguments[:-1]}: 0"))
    now = parameters_of(item)
    if released.pop("source", None):
        assert all(now[each].kind is inspect.Parameter.KEYWORD_ONLY for each in SOURCE.split(", "))
        assert not any(p.kind is p.VAR_KEYWORD for p in now.values())
    by_position = [p.name for p in released.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert list(now)[: len(by_position)] == by_position
    for each, p in released.items():
        assert now[each].kind == p.kind, each
        assert p.default is p.empty or now[each].default == p.default, each
    assert all(p.default is not p.empty for each, p in now.items() if each not in released)


def public_items(module):
    for item in (getattr(module, name) for name in module.__all__):
        yield from public_items(item) if inspect.ismodule(item) else [item]


def test_every_public_name_has_a_docstring():
    assert [item for item in public_items(pmhmm) if not item.__doc__] == []


@pytest.mark.parametrize("name", pmhmm.limits.FAMILIES)
def test_a_family_spells_out_the_options_that_it_has(name):
    family = getattr(pmhmm, name)
    unnamed = {"missing", "series", "steps", "shape", "size"}
    unnamed |= {"lags", "censored", "known_states"} - {
        option for row in pmhmm.limits.LIMITS if name in row.families for option in row.lacks
    }
    assert unnamed <= parameters_of(family.dist).keys()
    assert unnamed | {"observed", "dims", "initval"} <= parameters_of(family).keys()


def test_a_typo_is_reported_against_the_function_that_was_called():
    with pytest.raises(TypeError, match=r"^viterbi\(\) got an unexpected keyword argument 'modle'"):
        pmhmm.viterbi({}, modle=None)
