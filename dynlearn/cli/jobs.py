"""One training with its test scores, as a job for another process; and a store of finished ones."""

import contextlib
import dataclasses
import hashlib
import json
import shlex
import threading
import time
import warnings
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from dynlearn._files import write_json
from dynlearn.cli import experiments
from dynlearn.errors import DivergenceError, DynlearnError, MissingDataError

Row = dict[str, Any]
_ONE_AT_A_TIME = threading.Lock()  # seeding is global, and a Dask worker may have threads


@dataclass(frozen=True)
class Job:
    """Train `config` with `options` for some seeds, as one ensemble, and score on `split`."""

    config: str
    options: tuple[str, ...]
    seeds: tuple[int, ...]
    out: Path
    split: str = "test"
    rates: tuple[float, ...] = ()
    controls: bool = False

    def key(self, seed: int) -> str:
        """Changes with anything that the result depends on, apart from the code and the data."""
        config = experiments.read(experiments.resolve(self.config))
        settings = config, self.options, seed, self.split, self.rates, self.controls
        text = json.dumps([metadata.version("dynlearn"), settings], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    def stored(self, seed: int) -> list[Row] | None:
        with contextlib.suppress(OSError, ValueError):
            return json.loads((self.out / "finished" / f"{self.key(seed)}.json").read_bytes())
        return None

    def store(self, rows: list[Row]) -> None:
        """Keep what is settled. A skipped run or an error may go better next time."""
        for seed in self.seeds:
            own = [row for row in rows if row["seed"] == seed]
            if all(row["status"] in ("finished", "diverged") for row in own):
                write_json(self.out / "finished" / f"{self.key(seed)}.json", own)

    def failure(self, status: str, reason: str) -> list[Row]:
        name, rates = experiments.describe(self.config).name, self.rates or (None,)
        blank = {"supervisor": None, "metrics": {}, "status": status, "reason": reason}
        return [
            {"experiment": name, "seed": s, **blank, "lr": r} for s in self.seeds for r in rates
        ]


def run_job(job: Job) -> list[Row]:
    """A row for each member. Whatever goes wrong becomes a row too."""
    try:
        with _ONE_AT_A_TIME:
            return _with_controls(job)
    except MissingDataError as error:
        return job.failure("skipped", str(error))
    except Exception as error:
        if len(job.seeds) > 1:  # one seed's fault must not be put down to the others
            if not isinstance(error, DivergenceError):
                warnings.warn(
                    f"The ensemble failed ({error!r}); its seeds run apart.", stacklevel=1
                )
            return [row for s in job.seeds for row in run_job(dataclasses.replace(job, seeds=(s,)))]
        if isinstance(error, DivergenceError):
            return job.failure("diverged", str(error).split(" The last good")[0])
        named = isinstance(error, DynlearnError)
        return job.failure("error", str(error) if named else f"{type(error).__name__}: {error}")


def _with_controls(job: Job) -> list[Row]:
    rows = _train(job)
    controls = experiments.describe(job.config).controls if job.controls else {}
    for prefix, options in controls.items():
        control = dataclasses.replace(job, options=(*job.options, *shlex.split(options)))
        for row, other in zip(rows, _train(control), strict=True):
            shown = [name for name in ("error", "accuracy") if name in row["metrics"]]
            row["metrics"] |= {
                f"{prefix}_{n}": other["metrics"].get(n) for n in shown or row["metrics"]
            }
    return rows


def _train(job: Job) -> list[Row]:
    from dynlearn.analysis.claims import wiring_claims
    from dynlearn.cli.session import Session
    from dynlearn.cli.training import train
    from dynlearn.training.trained import Trained

    began = time.perf_counter()
    options = ["--config", job.config, *job.options, "--seed_everything", str(job.seeds[0])]
    options += ["--ensemble.seeds", str(list(job.seeds))]
    options += ["--ensemble.lr", str(list(job.rates))] if job.rates else []
    options += ["--trainer.default_root_dir", str(job.out / "runs")]
    session = Session("fit", [*options, "--trainer.enable_progress_bar", "false"])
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
                "supervisor": _supervisor_name(learner.supervisor),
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
