"""The reference pages say what the code has, and the site has every page."""

import ast
import dataclasses
import functools
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import yaml
from docstring_parser import DocstringStyle, parse

import dynlearn
from dynlearn import training
from dynlearn.runs.experiments import Experiment
from dynlearn.training.description import EnsembleSettings

ROOT = Path(__file__).parents[1]
MODULES = ["plot", "tasks", "datasets", "training", "runs"]
MODULES += ["analysis.attractors", "analysis.theory"]
NOT_EXPORTED = {
    "dynlearn.systems.graphs.Graph",  # a system's `graph`
    "dynlearn.analysis.outputs.predict",
    "dynlearn.analysis.outputs.export",
}
# They exist only on some systems or graphs.
OPTIONAL_ATTRIBUTES = {
    "dynlearn.System": {"variables"},
    "dynlearn.systems.graphs.Graph": {"positions"},
}


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def spans(text):
    return re.findall(r"`([^`]+)`", text)


DIRECTIVES = re.findall(r"(?m)^::: (\S+)\n((?: +.*\n)*)", page("api.md") + "\n")
OPTIONS = {path: (yaml.safe_load(block) or {}).get("options", {}) for path, block in DIRECTIVES}


def listed(path):
    """An entry's object, and those of its members that it lists, by path."""
    owner, names = pkgutil.resolve_name(path), OPTIONS[path].get("members", ())
    members = {f"{path}.{name}": inspect.getattr_static(owner, name) for name in names}
    return {path: owner} | {name: function_of(member) for name, member in members.items()}


def function_of(member):
    if isinstance(member, functools.cached_property):
        return member.func
    return member.fget if isinstance(member, property) else inspect.unwrap(member)


def docstring(thing):
    """From the source, since dataclasses and named tuples make up a `__doc__` of their own."""
    return ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0])


def described(thing, kind):
    """The names under `Args:` ("param") or `Attributes:` ("attribute"), as --help parses them."""
    entries = parse(docstring(thing), DocstringStyle.GOOGLE).params
    return [entry.arg_name.lstrip("*") for entry in entries if entry.args[0] == kind]


def attributes(kind):
    """What a class defines, annotates, or assigns to `self`."""
    found = set(dir(kind))
    for base in (base for base in kind.__mro__ if base.__module__.startswith("dynlearn.")):
        found |= inspect.get_annotations(base).keys()
        for node in ast.walk(ast.parse(inspect.getsource(base))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                found |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return found


def test_the_reference_lists_exactly_what_is_exported_and_each_once():
    exported = {f"dynlearn.{name}": getattr(dynlearn, name) for name in dir(dynlearn)}
    exported = {
        path: value
        for path, value in exported.items()
        if callable(value) and "._" not in path and value.__module__.startswith("dynlearn.")
    }
    for module in (importlib.import_module(f"dynlearn.{name}") for name in MODULES):
        exported |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    shown = [pkgutil.resolve_name(path) for path, _ in DIRECTIVES]
    assert [path for path, value in exported.items() if shown.count(value) != 1] == []
    assert OPTIONS.keys() - exported.keys() == NOT_EXPORTED


@pytest.mark.parametrize("path", OPTIONS)
def test_an_entry_and_its_members_have_docstrings_that_fit_the_code(path):
    for name, thing in listed(path).items():
        assert docstring(thing), f"{name} has no docstring"
        if arguments := described(thing, "param"):
            real = inspect.signature(thing).parameters.keys() - {"self", "cls"}
            assert sorted(arguments) == sorted(key for key in real if key[0] != "_"), name
        if inspect.isclass(thing):
            unknown = {*described(thing, "attribute")} - attributes(thing)
            assert unknown == OPTIONAL_ATTRIBUTES.get(name, set()), name


def test_every_page_and_notebook_is_in_the_sites_navigation():
    def leaves(node):
        children = node.values() if isinstance(node, dict) else node
        return [node] if isinstance(node, str) else [leaf for c in children for leaf in leaves(c)]

    site = yaml.load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"), yaml.BaseLoader)
    patterns = "README.md", "CHANGELOG.md", "docs/**/*.md", "datasets/*.md", "notebooks/*.ipynb"
    pages = [path.relative_to(ROOT).as_posix() for each in patterns for path in ROOT.glob(each)]
    assert sorted(leaves(site["nav"])) == sorted(pages)


@pytest.mark.slow
def test_the_built_site_shows_what_is_listed_and_loads_nothing_from_elsewhere(tmp_path):
    """Links are left to `make docs`, which is strict."""
    command = [sys.executable, "-m", "mkdocs", "build", "--no-strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = {path: path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.html")}
    shown = re.findall(r'<h[45] id="(dynlearn\.[^"]+)"', pages[tmp_path / "docs/api.html"])
    assert sorted(shown) == sorted(name for path in OPTIONS for name in listed(path))
    remote = re.compile(r'<(?:script|link|img)[^>]* (?:src|href)="(?:https?:)?//')
    assert [path for path, text in pages.items() if remote.search(text)] == []


@pytest.mark.parametrize(
    ("section", "keys"),
    [
        ("model", inspect.signature(training.Learner).parameters),
        ("model.solver", [field.name for field in dataclasses.fields(dynlearn.Solver)]),
        ("ensemble", [field.name for field in dataclasses.fields(EnsembleSettings)]),
        ("experiment", [field.name for field in dataclasses.fields(Experiment)]),
    ],
)
def test_the_configuration_page_has_exactly_the_keys_of_a_section(section, keys):
    table = page("configuration.md").split(f"\n### {section}\n")[1].split("\n#")[0]
    listed = [key for cell in re.findall(r"(?m)^\|([^|]+)", table) for key in spans(cell)]
    assert sorted(listed) == sorted(keys)
