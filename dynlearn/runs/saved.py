"""The config in a checkpoint: what is saved, what is taken up again, and what may change."""

import inspect
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer

from dynlearn._files import PathLike
from dynlearn.errors import InputError, MissingDataError
from dynlearn.runs import experiments, trust
from dynlearn.runs.config import Config
from dynlearn.training.trainer import DEFAULTS

_SECTIONS = ("seed_everything", "model", "data", "ensemble")


def find_checkpoint(path: PathLike) -> Path:
    """The file itself, or the newest last.ckpt under a folder."""
    place = Path(path).expanduser()
    if not path or not place.is_dir():  # an unset shell variable does not mean "here"
        return place
    if found := sorted(place.rglob("last.ckpt"), key=lambda each: each.stat().st_mtime_ns):
        return found[-1]
    raise MissingDataError(f"There is no last.ckpt under {path}; name the checkpoint's file.")


def to_save(text: str) -> dict[str, Any]:
    """A whole config as plain values; of the trainer's, only what differs from the defaults."""
    dump = yaml.safe_load(text)
    defaults = {name: p.default for name, p in inspect.signature(Trainer).parameters.items()}
    defaults |= DEFAULTS | {"default_root_dir": dump["trainer"]["default_root_dir"]}
    saved = {key: dump[key] for key in _SECTIONS}
    saved["trainer"] = {key: v for key, v in dump["trainer"].items() if v != defaults[key]}
    saved |= {key: dump["experiment"][key] for key in ("name", "bar")}
    # A checkpoint is passed around, so it says where it was made only if it must.
    return {**saved, "folder": dump["experiment"]["folder"] if trust.outsiders(saved) else None}


def to_reuse(saved: dict[str, Any], config: Config, training: bool) -> dict[str, Any]:
    """What lies under `config`. Unless trusted, it may name only the code that `config` names."""
    kept = {key: saved[key] for key in (*_SECTIONS, *["trainer"] * training) if key in saved}
    if not config.trust:
        named = trust.texts([*map(experiments.read, config.files), config.supervisor])
        trust.require_safe(kept, {*named, *(str(value) for _, value in config.settings)})
    kept.get("trainer", {}).pop("fast_dev_run", None)  # a resumed run is a real one
    data = kept.get("data")
    if isinstance(data, dict) and "download" in (own := data.get("init_args") or {}):
        own["download"] = False  # opening a checkpoint is no reason to fetch anything
    about = {key: saved.get(key) for key in ("name", "bar")}
    return {**kept, "experiment": {key: value and str(value) for key, value in about.items()}}


def changed_buffers(saved: dict[str, Any], now: dict[str, Any]) -> tuple[str, ...]:
    """Names of fixed tensors that are set anew, and that the checkpoint must not undo."""
    was, model, rates = saved["model"], now["model"], now["ensemble"]["lr"]
    if rates and model["lr"] != was.get("lr") and rates == saved["ensemble"]["lr"]:
        raise InputError("The checkpoint's rates are in ensemble.lr; set that, not model.lr.")
    before, after = (each["system"].get("init_args", {}) for each in (was, model))
    changed = [name for name in after if name in before and before[name] != after[name]]
    if "topology" in changed:
        raise InputError("A checkpoint's network keeps its topology; drop what changes it.")
    for key, part in (("imperfections", "imperfections"), ("freeze_hidden", "constraints")):
        changed += [part] if was.get(key) != model.get(key) else []
    return tuple(changed)
