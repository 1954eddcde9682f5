"""One training with its test scores, as a job for another process; and a store of finished ones."""

import contextlib
import dataclasses
import hashlib
import json
import shlex
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from dynlearn._files import write_json
from dynlearn.errors import DivergenceError, DynlearnError, MissingDataError
from dynlearn.runs import experiments
from dynlearn.runs.sources import Sources, sources_of

Row = dict[str, Any]
_WORDING = ("question", "paper", "bar", "share")  # of an experiment; no run depends on these


@dataclass
class Outcome:
    """A job's rows, and what they were made from."""

    rows: list[Row] = field(default_factory=list)
    sources: Sources = field(default_factory=dict)
    supervisor: str | None = None


@dataclass(frozen=True)
class Job:
    """Train `config` with `options` for some seeds, as one ensemble, and score on `split`.

    `recipe` holds further options, which a control drops if it names a supervisor of its own.
    """

    config: str
    options: tuple[str, ...]
    seeds: tuple[int, ...]
    out: Path
    split: str = "test"
    rates: tuple[float, ...] = ()
    controls: bool = False
    recipe: tuple[str, ...] = ()
    # Taken now: the config may be edited, for the next run, while this one is under way.
    settings: str = ""

    def __post_init__(self) -> None:
        if not self.settings:
            object.__setattr__(self, "settings", _settings(self.config))

    def stored(self, seed: int, fingerprint: Callable[[str], str]) -> list[Row] | None:
        """The rows of an earlier run with these settings, and with the same code and data."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            kept = json.loads(self._record(seed).read_bytes())
            same = (fingerprint(place) == known for place, known in kept["sources"].items())
            if kept.get("from") in (None, str(Path.cwd())) and all(same):
                return kept["rows"]
        return None

    def store(self, outcome: Outcome) -> None:
        """Keep what is settled. A skipped run or an error may go better next time."""
        if self.settings != _settings(self.config):
            return  # the worker may have read either version
        # From another folder, a relative path may lead to other files.
        local = any(Path(place).is_relative_to(Path.cwd()) for place in outcome.sources)
        origin = {"sources": outcome.sources, "from": str(Path.cwd()) if local else None}
        for seed in self.seeds:
            own = [row for row in outcome.rows if row["seed"] == seed]
            if all(row["status"] in ("finished", "diverged") for row in own):
                write_json(self._record(seed), {"rows": own, **origin})

    def failure(self, status: str, reason: str, supervisor: str | None = None) -> list[Row]:
        name = experiments.describe(self.config).name
        blank: Row = {"status": status, "reason": reason, "steps": None, "goal_step": None}
        return [
            {"experiment": name, "seed": seed, "supervisor": supervisor, "metrics": {}, "lr": rate}
            | blank
            for seed in self.seeds
            for rate in self.rates or (None,)
        ]

    def _record(self, seed: int) -> Path:
        asked = [*self.options, *self.recipe], seed, self.split, self.rates, self.controls
        text = json.dumps([metadata.version("dynlearn"), self.settings, asked])
        return self.out / "finished" / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.json"


def _settings(config: str) -> str:
    about = vars(experiments.describe(config))
    own = {key: value for key, value in about.items() if key not in _WORDING}
    return repr({**experiments.read(experiments.resolve(config)), "experiment": own})


def run_job(job: Job) -> list[Row]:
    """A row for each member, which is also stored. Whatever goes wrong becomes a row too."""
    outcome = Outcome()
    try:
        outcome.rows = _with_controls(job, outcome)
    except MissingDataError as error:
        outcome.rows = job.failure("skipped", str(error), outcome.supervisor)
    except Exception as error:
        if len(job.seeds) > 1:
            return _apart(job, error)
        if isinstance(error, DivergenceError):
            status, reason = "diverged", str(error).split(" The last good")[0]
        else:
            status, reason = "error", describe_error(error)
        outcome.rows = job.failure(status, reason, outcome.supervisor)
    job.store(outcome)
    return outcome.rows


def describe_error(error: BaseException) -> str:
    return str(error) if isinstance(error, DynlearnError) else f"{type(error).__name__}: {error}"


def _apart(job: Job, error: Exception) -> list[Row]:
    """Each seed alone: one seed's fault must not be put down to the others."""
    rows = [row for seed in job.seeds for row in run_job(dataclasses.replace(job, seeds=(seed,)))]
    if all(row["status"] == "finished" for row in rows):
        message = f"The seeds ran one by one, since their ensemble failed: {describe_error(error)}"
        warnings.warn(message, stacklevel=1)
    return rows


def _with_controls(job: Job, outcome: Outcome) -> list[Row]:
    rows = _train(job, outcome)
    controls = experiments.describe(job.config).controls if job.controls else {}
    for prefix, text in controls.items():
        options = shlex.split(text)
        own = any(option.partition("=")[0] == "--supervisor" for option in options)
        control = dataclasses.replace(job, recipe=(*(() if own else job.recipe), *options))
        try:
            others = [row["metrics"] for row in _train(control, outcome)]
        except DivergenceError:  # the control's fault, and not the run's
            others = [{} for _ in rows]
        for row, other in zip(rows, others, strict=True):
            shown = [name for name in ("error", "accuracy") if name in row["metrics"]]
            row["metrics"] |= {f"{prefix}_{n}": other.get(n) for n in shown or row["metrics"]}
    # As they will be read back, with null for what is not finite.
    return json.loads(json.dumps(rows), parse_constant=lambda _: None)


def _train(job: Job, outcome: Outcome) -> list[Row]:
    from dynlearn.analysis.claims import wiring_claims
    from dynlearn.cli.training import train
    from dynlearn.runs.session import Session
    from dynlearn.training.trained import Trained

    began = time.perf_counter()
    options = ["--config", job.config, *job.options, *job.recipe]
    options += ["--seed_everything", str(job.seeds[0]), "--ensemble.seeds", str(list(job.seeds))]
    options += ["--ensemble.lr", str(list(job.rates))] if job.rates else []
    options += ["--trainer.default_root_dir", str(job.out / "runs")]
    session = Session("fit", [*options, "--trainer.enable_progress_bar", "false"])
    outcome.supervisor = outcome.supervisor or _supervisor_name(session.model.supervisor)
    session.model.tasks[0].prepare_data()  # a download would change the sources
    outcome.sources = sources_of(session) | outcome.sources
    saver = train(session)
    if saver.signal is not None:
        raise KeyboardInterrupt
    learner, history = session.model, session.model.history
    scores = learner.score(
        job.split, [k for k in range(history.members) if k not in learner.failed]
    )
    seconds = (time.perf_counter() - began) / history.members
    rows = []
    for k, member in enumerate(session.members):
        groups = [name for name in history.sums if name.startswith("alignment/")]
        rows.append(
            {
                "experiment": session.experiment.name,
                "seed": member["seed"],
                "supervisor": outcome.supervisor,
                "metrics": scores[k],
                "status": "diverged" if k in learner.failed else "finished",
                "reason": learner.failed.get(k),
                "lr": learner.rates[k],
                "steps": history.goal_step[k] or session.trainer.global_step,
                "goal_step": history.goal_step[k],
                "mean_inner": history.mean("par/inner", k),
                "alignment": {n.removeprefix("alignment/"): history.mean(n, k) for n in groups},
                "wiring": wiring_claims(Trained(learner, k)),
                "speaker": getattr(learner.tasks[k], "speakers", None),
                "checkpoint": str(saver.last.relative_to(job.out)),
                "member": k,
                "seconds": seconds,
            }
        )
    return rows


def _supervisor_name(supervisor: Any) -> str:
    kind = type(supervisor)
    if not kind.__module__.startswith("dynlearn."):
        return f"{kind.__module__}.{kind.__name__}"
    if getattr(supervisor, "centred", False):
        return "centred"
    if getattr(supervisor, "random_feedback", False):
        return "random"
    return kind.__name__.removesuffix("Supervisor").lower()
