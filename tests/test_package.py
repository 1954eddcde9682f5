"""The shape of the package: what imports what, what it leaves alone, and the manual's links."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "dynlearn"
# A layer imports only from itself and those after it. The modules beside them come last.
LAYERS = ["cli", "paper", "runs", "tuning", "analysis", "training", "plot", "export", "tasks"]
LAYERS += ["datasets", "layer", "supervisors", "learning", "rule", "solvers", "compiler", "systems"]


def depth(module):
    """The package re-exports `layer` and all below it, so it stands just above that."""
    if module == "dynlearn":
        return LAYERS.index("layer") - 0.5
    layer = module.split(".")[1].replace("__main__", "cli")
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def imports(node, package):
    """The modules that are imported at run time, also inside functions."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        for name in (alias.name for alias in node.names):
            is_module = name in LAYERS or f"{name}.py" in (p.name for p in PACKAGE.iterdir())
            yield f"dynlearn.{name}" if source == "dynlearn" and is_module else source
    else:
        for_types = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
        for child in node.orelse if for_types else ast.iter_child_nodes(node):
            yield from imports(child, package)


def test_every_subpackage_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LAYERS) - {"rule", "layer"}


def test_imports_run_only_down_the_layers():
    """`dynlearn.load` reaches up to `runs`, but by name and only on first use."""
    pairs = set()
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        module, tree = ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_bytes())
        found = imports(tree, ".".join(parts[:-1]))
        pairs |= {(module, name) for name in found if name.split(".")[0] == "dynlearn"}
    assert ("dynlearn.runs.building", "dynlearn.tasks") in pairs
    assert [(module, name) for module, name in pairs if depth(name) < depth(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    """Also within a folder, and also through an import inside a function."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        tree = ast.parse(path.read_bytes())
        if path.name == "__init__.py":  # a package names its lazy exports for type checkers alone
            tree.body = [node for node in tree.body if not isinstance(node, ast.If)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("dynlearn"):
                parts = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {part if part in paths else node.module for part in parts}
    assert "dynlearn.solvers.flow" in graph["dynlearn.solvers.plan"]
    graphlib.TopologicalSorter(graph).prepare()  # raises, naming the circle


def test_importing_dynlearn_leaves_the_heavy_libraries_alone():
    code = "import sys; from dynlearn import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "dynlearn.systems" in loaded
    assert not {"lightning", "pytorch_lightning", "torchaudio", "matplotlib"} & loaded


def test_help_imports_no_torch():
    code = "import sys; from dynlearn.cli import main; main(['--help']); print(*sys.modules)"
    words = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert {"reproduce", "linear_lag", "dynlearn.cli"} <= words
    assert not {"torch", "numpy"} & words


def test_the_datasets_folder_is_no_package():
    """It would shadow Hugging Face's. A download in a subfolder may bring its own scripts."""
    assert (ROOT / "datasets/audiomnist.md").exists()
    assert list((ROOT / "datasets").glob("*.py")) == []


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from headings."""
    titles = re.findall(r"(?m)^#+ +(.*)", prose(page))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_the_manuals_relative_links_resolve():
    links = [
        (page, link)
        for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))
        for link in re.findall(r'(?:\]\(|src=")([^\s)"]+)', re.sub(r"`[^`]*`", "", prose(page)))
        if not re.match(r"\w+:", link)
    ]
    assert links
    broken = []
    for page, link in links:
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        needs_heading = anchor and target.suffix == ".md"
        if not target.exists() or (needs_heading and anchor not in anchors(target)):
            broken.append(f"{page.name}: {link}")
    assert not broken, "\n".join(broken)
