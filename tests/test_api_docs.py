"""The reference pages say what the code has."""

import dataclasses
import inspect
import math
import re
from pathlib import Path

import pytest

import dynlearn
from dynlearn import datasets, runs, tasks, training
from dynlearn.analysis import attractors, theory
from dynlearn.runs.experiments import Experiment
from dynlearn.runs.parsing import Members

ROOT = Path(__file__).parents[1]
MODULES = dynlearn, tasks, datasets, training, runs, attractors, theory
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC["load"] = dynlearn.load


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def spans(text):
    return re.findall(r"`([^`]+)`", text)


def documented(arguments):
    scope = {**PUBLIC, "pi": math.pi}
    exec(f"def stub({arguments}): ...", scope)
    return inspect.signature(scope["stub"]).parameters


def test_every_exported_name_is_in_the_reference():
    listed = {span.partition("(")[0] for span in spans(page("api.md"))}
    assert PUBLIC.keys() - listed == set()


def test_the_references_signatures_are_the_codes():
    calls = [re.fullmatch(r"(\w+)\((.*)\)", span) for span in spans(page("api.md"))]
    signatures = {}
    for name, arguments in (call.groups() for call in calls if call and call[1] in PUBLIC):
        # The longest mention is the signature; the others are examples.
        signatures[name] = max(signatures.get(name, ""), arguments, key=len)
    assert len(signatures) > len(PUBLIC) / 2
    for name, arguments in signatures.items():
        written, real = documented(arguments), inspect.signature(PUBLIC[name]).parameters
        assert list(written) == [key for key in real if not key.startswith("_")], name
        for key, ours in written.items():
            assert ours.kind == real[key].kind, (name, key)
            if ours.default is not ... and repr(real[key].default) != "<factory>":
                assert ours.default == real[key].default, (name, key)


@pytest.mark.parametrize(
    ("section", "keys"),
    [
        ("model", inspect.signature(training.Learner).parameters),
        ("model.solver", [field.name for field in dataclasses.fields(dynlearn.Solver)]),
        ("ensemble", [field.name for field in dataclasses.fields(Members)]),
        ("experiment", [field.name for field in dataclasses.fields(Experiment)]),
    ],
)
def test_the_configuration_page_has_exactly_the_keys_of_a_section(section, keys):
    table = page("configuration.md").split(f"\n### {section}\n")[1].split("\n#")[0]
    listed = [key for cell in re.findall(r"(?m)^\|([^|]+)", table) for key in spans(cell)]
    assert sorted(listed) == sorted(keys)
