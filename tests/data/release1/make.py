"""Writes the fixtures in this folder. They stand for what users of the first release have stored.

Run it with commit ab072b8 on the import path, and only to add a fixture:

    mkdir RELEASE && git archive ab072b8 | tar -x -C RELEASE
    PYTHONPATH=RELEASE python tests/data/release1/make.py

It refuses any other dynlearn. When a test of these fixtures fails, mend the code.
"""

import contextlib
import hashlib
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import observe
import torch
from observe import HERE

import dynlearn as dl

RELEASE = Path(dl.__file__).parents[1]
SOURCE_DIGEST = "b878314123edf003"


def source_digest():
    files = sorted((RELEASE / "dynlearn").rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


def write(path, value):
    """As JSON, with each innermost list of numbers on one line."""
    text = json.dumps(value, indent=1, ensure_ascii=False)
    text = re.sub(r'\[[^][{}"]*\]', lambda found: json.dumps(json.loads(found[0])), text)
    (HERE / path).write_text(text + "\n", encoding="utf-8")


def relative(tree):
    """A run stores absolute paths. These become relative to the folder in which it ran."""
    if isinstance(tree, str):
        return tree.replace(f"{Path.cwd()}/", "").replace(str(Path.cwd()), ".")
    if isinstance(tree, dict):
        return type(tree)((relative(key), relative(value)) for key, value in tree.items())
    return type(tree)(map(relative, tree)) if isinstance(tree, list | tuple) else tree


def keep_checkpoint(source, target):
    """Byte for byte, unless it holds a path."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if bytes(Path.cwd()) in source.read_bytes():
        torch.save(relative(torch.load(source, weights_only=True)), target)
    else:
        shutil.copy(source, target)


def make_run(name):
    made, kept = observe.fit(f"--config {name}.yaml", f"first/{name}"), HERE / "saved" / name
    keep_checkpoint(made / "last.ckpt", kept / "last.ckpt")
    (kept / "config.yaml").write_text(relative((made / "config.yaml").read_text()))
    saved = torch.load(made / "last.ckpt", weights_only=True)["dynlearn"]["history"]
    curves, trust = sorted(saved["curves"]), name == "own_classes"
    members = [observe.opened(made, curves, k, trust) for k in range(saved["members"])]
    folder = Path(shutil.copytree(kept, f"saved/{name}"))
    expected = {
        "trust": trust,
        "curves": curves,
        "first": {**observe.checkpoint(made), "tags": observe.tags(made)},
        "members": members,
        "resumed": observe.resumed(folder, curves, trust),
    }
    write(kept / "expected.json", expected)


def main():
    if source_digest() != SOURCE_DIGEST:
        sys.exit(f"The dynlearn in {RELEASE} is not that of commit ab072b8; see this file's head.")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(HERE / "own", ".", dirs_exist_ok=True)
        for name in observe.RUNS:
            make_run(name)


if __name__ == "__main__":
    main()
