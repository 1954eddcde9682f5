"""A job trains and scores one config, in any process. Whatever goes wrong becomes a row."""

import dataclasses
import shlex
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from dynlearn._files import as_json
from dynlearn.analysis.claims import wiring_claims
from dynlearn.analysis.verdicts import Row
from dynlearn.errors import DivergenceError, MissingDataError, describe_error
from dynlearn.runs import experiments
from dynlearn.runs.building import Setup
from dynlearn.runs.config import Config
from dynlearn.runs.sources import Sources, sources_of
from dynlearn.runs.store import Store
from dynlearn.runs.training import train
from dynlearn.tasks.task import Scores
from dynlearn.training.hparams import supervisor_name
from dynlearn.training.learner import Learner
from dynlearn.training.metrics import log_test_scores
from dynlearn.training.trained import Trained

_WORDING = ("question", "paper", "bar", "share")  # of an experiment; no run depends on these


@dataclass(frozen=True)
class Job:
    """The order to train some seeds of a config, as one ensemble, and to score them.

    Attributes:
        config: The run.
        seeds: Its seeds.
        out: The folder that gets the run's files, and the record that it is finished.
        split: Where it is scored: "val" or "test".
        rates: Learning rates, each of which is tried on each seed.
        controls: Also train the experiment's controls.
        rule: The supervisor with its options. It is laid over the config, except in a control that
            names a supervisor of its own.
        content: What the config's files said when the job was made. They may be edited, for the
            next run, while this one is under way.
    """

    config: Config
    seeds: tuple[int, ...]
    out: Path
    split: str = "test"
    rates: tuple[float, ...] = ()
    controls: bool = False
    rule: Config = field(default_factory=Config)
    content: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "content", self.content or _content(self.config))

    def key(self, seed: int) -> str:
        """Return the key under which a seed's rows are stored."""
        asked = dataclasses.replace(self.config, files=()), self.rule, self.split, self.controls
        return repr([metadata.version("dynlearn"), self.content, asked, self.rates, seed])

    @property
    def options(self) -> str:
        """The text that tells this job's rows from others of the same experiment."""
        config = self.config.updated(self.rule)
        given = {"config": " ".join(config.files)} if config.experiment.folder else {}
        given |= {"supervisor": config.supervisor} if config.supervisor else {}
        pairs = sorted({**dict(config.settings), **given}.items())
        return " ".join(f"{key}={value}" for key, value in pairs if key != "data.download")

    def failure(self, status: str, reason: str, supervisor: str | None = None) -> list[Row]:
        """Make the rows of this job for the case that it gave no result."""
        row: Row = {"experiment": self.config.experiment.name, "supervisor": supervisor}
        row |= {"status": status, "reason": reason, "steps": None, "goal_step": None}
        rates = self.rates or [None]
        return [{**row, "seed": s, "lr": lr, "metrics": {}} for s in self.seeds for lr in rates]


@dataclass
class _Origin:
    """The files and the supervisor of a job's run, as far as it was built before any failure."""

    sources: Sources = field(default_factory=dict)
    supervisor: str | None = None


def run_job(job: Job) -> list[Row]:
    """Return a row for each member, and store those that finished or diverged."""
    origin = _Origin()
    try:
        rows = _with_controls(job, origin)
    except MissingDataError as error:
        rows = job.failure("skipped", str(error), origin.supervisor)
    except Exception as error:
        if len(job.seeds) > 1:
            return _one_by_one(job, error)
        if isinstance(error, DivergenceError):
            rows = job.failure("diverged", str(error).split(" The last good")[0], origin.supervisor)
        else:
            rows = job.failure("error", describe_error(error), origin.supervisor)
    # A skipped run or an error may go better next time; an edited file was read in either version.
    if rows[0]["status"] in ("finished", "diverged") and job.content == _content(job.config):
        # From another folder, a relative path may lead to other files.
        local = any(Path(place).is_relative_to(Path.cwd()) for place in origin.sources)
        for seed in job.seeds:
            own = [row for row in rows if row["seed"] == seed]
            Store(job.out).put(job.key(seed), (own, origin.sources, local and Path.cwd()))
    return rows


def _content(config: Config) -> str:
    files = [{**experiments.read(file), "experiment": None} for file in config.files]
    return repr([files, {k: v for k, v in vars(config.experiment).items() if k not in _WORDING}])


def _one_by_one(job: Job, error: Exception) -> list[Row]:
    """Run each seed of a failed ensemble alone, so that one seed's fault spares the others."""
    rows = [row for seed in job.seeds for row in run_job(dataclasses.replace(job, seeds=(seed,)))]
    if all(row["status"] == "finished" for row in rows):
        message = f"The seeds ran one by one, since their ensemble failed: {describe_error(error)}"
        warnings.warn(message, stacklevel=1)
    return rows


def _with_controls(job: Job, origin: _Origin) -> list[Row]:
    """Train the run and its controls, whose main metrics join the run's under a prefix."""
    rows = _train(job, job.rule, origin)
    for prefix, text in job.config.experiment.controls.items() if job.controls else ():
        control = Config.parse(shlex.split(text))
        rule = control if control.supervisor else job.rule.updated(control)
        try:
            others = _train(job, rule, origin, prefix)
        except DivergenceError:  # the control's fault, and not the run's
            others = [{"metrics": {}} for _ in rows]
        for row, other in zip(rows, others, strict=True):
            shown = [name for name in ("error", "accuracy") if name in row["metrics"]]
            names = {f"{prefix}_{name}": name for name in shown or row["metrics"]}
            row["metrics"] |= {new: other["metrics"].get(name) for new, name in names.items()}
            if "controls" in row:
                row["controls"][prefix] = other.get("checkpoint")
            row["worst"] |= {new: row["worst"][n] for new, n in names.items() if n in row["worst"]}
    return as_json(rows)  # as other programs will read them


def _train(job: Job, rule: Config, origin: _Origin, control: str = "") -> list[Row]:
    began = time.perf_counter()
    own: dict[str, Any] = {"seed_everything": job.seeds[0], "ensemble.seeds": job.seeds}
    own |= {"trainer.default_root_dir": job.out / "runs", "trainer.enable_progress_bar": False}
    own |= {"ensemble.lr": job.rates} if job.rates else {}
    setup = Setup(job.config.updated(rule).updated(own))
    learner = setup.learner
    origin.supervisor = origin.supervisor or supervisor_name(learner.supervisor)
    learner.tasks[0].prepare_data()  # a download would change the sources
    origin.sources = sources_of(setup) | origin.sources
    result = train(setup, columns={"Control": control} if control else None)
    if result.signal is not None:
        raise KeyboardInterrupt
    count = len(setup.members)
    scores = learner.score(job.split, [k for k in range(count) if k not in learner.failed])
    if job.split == "test":  # a search must not see them; training has logged its validations
        log_test_scores(learner, scores)
    checkpoint = result.checkpoint and str(result.checkpoint.relative_to(job.out))
    seconds = (time.perf_counter() - began) / count
    return [
        {"experiment": setup.experiment.name, "seed": member["seed"]}
        | member_row(learner, k, scores[k])
        | {"supervisor": origin.supervisor}  # a control's row is filed under the run's
        | {"checkpoint": checkpoint, "seconds": seconds}
        for k, member in enumerate(setup.members)
    ]


def member_row(learner: Learner, k: int, scores: Scores | Sequence[Scores]) -> Row:
    """Make one member's row of results.json, without experiment, seed, checkpoint and seconds.

    Args:
        learner: A learner that has been trained on a task.
        k: The member's index; 0 if the learner is not an ensemble.
        scores: That member's metrics, or every member's, as `learner.score` returns them.
    """
    history = learner.history
    groups = [name for name in history.sums if name.startswith("alignment/")]
    return {
        "supervisor": supervisor_name(learner.supervisor),
        "metrics": scores[k] if isinstance(scores, Sequence) else scores,
        "worst": dict(learner.tasks[k].worst),
        "status": "diverged" if k in learner.failed else "finished",
        "reason": learner.failed.get(k),
        "lr": learner.rates[k],
        "steps": history.goal_step[k] or learner.global_step,
        "goal_step": history.goal_step[k],
        "mean_inner": history.mean("par/inner", k),
        "alignment": {n.removeprefix("alignment/"): history.mean(n, k) for n in groups},
        "wiring": wiring_claims(Trained(learner, k)),
        "speaker": getattr(learner.tasks[k], "speakers", None),
        "member": k,
    } | ({"controls": {}} if learner.stream else {})  # their checkpoints, for the figure
