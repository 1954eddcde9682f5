"""What every task is: a LightningDataModule that yields trials and scores a trained system."""

import abc
import copy
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from dynlearn.errors import InputError, require_positive
from dynlearn.learning.scores import mean_cost, relative_error
from dynlearn.learning.simulate import Run
from dynlearn.readouts import Readout
from dynlearn.signals import Sampled, extent
from dynlearn.systems import System
from dynlearn.systems.state import Layout
from dynlearn.tasks.answers import in_kind, over_time
from dynlearn.tasks.epochs import LONG_EPOCH, epoch_length
from dynlearn.tasks.table_trials import TableTrials
from dynlearn.trial import Hold, Kick, Trial, Trials

if TYPE_CHECKING:
    import pandas as pd

Runner = Callable[[Trial], Run]
Scores = dict[str, float]
KEPT_BYTES = 8 * 2**20  # of test data that a checkpoint may carry
_DRAWN = 8  # trials that stand for those of a task that never repeats itself
_OF_PREDICTING = "read", "predictions", "decisions"


class Task(LightningDataModule, abc.ABC):
    """The base of the tasks: a `LightningDataModule` that yields trials and scores a system.

    A subclass must write `trial`; the rest have defaults. It may add held-out `trials`, and its own
    `score`. A split is `"val"`, which training may look at, or `"test"`, which it never does.

    Args:
        seed: Draws whatever the task leaves to chance. By default it is the seed last given to
            torch, as by `--seed_everything`. It is kept as the attribute `seed`.

    Attributes:
        nodes: The number of the system's nodes, once `bind` has been called.
        worst: Set in the class: for each metric where more is better, its lowest value, as in
            `{"accuracy": 0.0}`. A seed that fails counts as that in a median.
        path_arguments: Set in the class: the names of the arguments that are paths, which are
            looked for beside the config.
    """

    path_arguments: ClassVar[tuple[str, ...]] = ()
    worst: ClassVar[dict[str, float]] = {}
    cycle: int | None = None  # if the trials repeat after so many steps, they are laid out once

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        self.seed = torch.initial_seed() % 2**32 if seed is None else seed
        require_positive("The task's seed", self.seed, or_zero=True)
        self.nodes: int | None = None
        self._layout: Layout | None = None

    def bind(self, system: System, run: Runner) -> None:
        """Show the task its untrained system, so that it can choose its input and output nodes.

        It sets `nodes`, and is called once, before any trial is asked for. A `Learner` calls it; in
        a loop of your own, you do.

        Args:
            system: The untrained system.
            run: `run(trial)` plays a trial on it, and returns a `Run`.
        """
        if self.nodes not in (None, system.nodes):
            raise InputError(
                f"This task is laid out for {self.nodes} nodes and the system has {system.nodes}; "
                "make a new task for it."
            )
        self.nodes, self._layout = system.nodes, Layout.of(system)

    @abc.abstractmethod
    def trial(self, step: int) -> Trial:
        """Return the training trial of an update.

        It must depend on `step` alone, or a run cannot resume exactly. Return the same object again
        when nothing changes, and its signals are not sampled again.
        """

    def trials(self, split: str) -> dict[str, Trial]:
        """Return the trials of the split `"val"` or `"test"` by name; by default, `trial(0)`."""
        return {"training": self.trial(0)}

    def typical_trials(self) -> list[Trial]:
        """List the trials on which a step is tried: those that train, or some, and validation's."""
        drawn = map(self.trial, range(self.cycle or _DRAWN))
        return list(dict.fromkeys([*drawn, *self.trials("val").values()]))

    def score(self, system: System, run: Runner, split: str) -> Scores:
        """Return the task's metrics by name; by default `error` and `cost`.

        Args:
            system: The system to score.
            run: `run(trial)` plays a trial on the system or its device, and returns a `Run`.
            split: `"val"` or `"test"`.
        """
        runs = [(trial, run(trial)) for trial in self.trials(split).values()]
        return {"error": relative_error(runs), "cost": mean_cost(runs)}

    def read(self, path: Path) -> Trial:
        """Make a trial from a file, for `predict`.

        By default the file is a table with a column `input`, or with `node0`, `node1` and so on for
        several inputs.
        """
        return next(self._as_tables().unscored(path))[1]

    def predict(self, run: Runner, inputs: Any, scores: bool = False) -> Any:
        """Answer `Trained.predict`; by default with the `outputs` over time, as a DataFrame."""
        return in_kind(functools.partial(self.tabulate, run), inputs, scores)

    def tabulate(self, run: Runner, source: Any) -> "pd.DataFrame":
        """The `outputs` and `decisions` for a table or a trial, by item and time.

        A table is answered at its own rows, and anything else at each point of the grid.
        """
        if not isinstance(source, Trial) and (tables := self._for_predictions()):
            return tables.predict(run, source)
        played = run(source if isinstance(source, Trial) else self.read(source))
        once = np.append(np.diff(played.times) > 0, True)
        frame = over_time(
            played.times[once].numpy(), self.predictions(played)[once], [*self.outputs()]
        )
        decisions = self.decisions(played).items()
        return frame.assign(**{name: np.repeat(each, once.sum()) for name, each in decisions})

    def _for_predictions(self) -> TableTrials | None:
        """What answers a table, unless a subclass reads or answers in its own way."""
        own = (getattr(type(self), name) is getattr(Task, name) for name in _OF_PREDICTING)
        return self._as_tables() if all(own) else None

    def _without_data(self) -> dict[str, Any] | None:
        """Plain values with which a checkpoint can predict alone; None if that needs code."""
        tables = self._for_predictions() if type(self).predict is Task.predict else None
        saved = tables.saved() if tables else None
        return saved and {"kind": "tables", "arguments": saved}

    def _as_tables(self) -> TableTrials:
        """Columns that are named after the ports of the first trial."""
        example, layout = self.trial(0).each_part[0], self._bound_layout()
        if example.steady:
            raise InputError(
                "This system learned at rest, so predict takes a SteadyTrial; give one."
            )
        alone = sum(port.nodes.shape[1] for port in example.inputs) == 1
        found: dict[str, Any] = {kind: {} for kind in ("targets", "variables", "interpolation")}

        def place(kind: str, name: str, coordinate: int) -> None:
            variable, node = divmod(coordinate, layout.nodes)
            found.setdefault(kind, {})[name] = node
            found["variables"] |= {name: layout.names[variable]} if variable else {}

        for port in example.inputs:
            kinds = (
                getattr(port.signal, "interpolation", ())
                if isinstance(port.signal, Sampled)
                else ()
            )
            kind = (
                "kicks"
                if isinstance(port, Kick)
                else "holds"
                if isinstance(port, Hold)
                else "forces"
            )
            for k, name in enumerate(["input"] if alone else port.labels()):
                place(kind, name, int(layout.places(port)[0, k]))
                found["interpolation"] |= {name: kinds[k % len(kinds)]} if kinds else {}
        for name, coordinate in self.outputs().items():
            place("targets", name, coordinate)
        if (
            example.target
            and type(cost := example.target.cost) is Readout
            and not example.target.variable
        ):
            channels = extent(example.target.signal)[1]
            found["targets"] = {f"readout{k}": k for k in range(channels)}
            found |= {"cost": cost, "reads": layout.nodes_of(example.target)[0].tolist()}
        tables = TableTrials(**found, start=example._rows(slice(1)).start)
        tables.layout = layout
        return tables

    def outputs(self) -> dict[str, int]:
        """Return the outputs' places in the state, by the name of their column in `predict`."""
        target = self.trial(0).target
        if target and (target.variable or target.names) and self._layout:
            places = self._layout.places(target)[0, : target.nodes.shape[1]].tolist()
            return dict(zip(target.labels(), places, strict=True))
        return {f"node{node}": node for node in target.nodes.unique().tolist()} if target else {}

    def predictions(self, run: Run) -> Tensor:
        """Return the values of `outputs` over a run, of shape (times, batch, columns)."""
        return run.states[..., list(self.outputs().values())]

    def decisions(self, run: Run) -> dict[str, list[Any]]:
        """Return further columns for `predict`, such as a class, with a value for each item."""
        return {}

    def random(self, *purpose: int) -> np.random.Generator:
        """Return a NumPy generator that depends only on the task's `seed` and these integers."""
        return np.random.default_rng([self.seed, *purpose])

    def node(self, name: int | str) -> int:
        """Return a node's number, from its name or from its number."""
        return self._bound_layout().node(name)

    def last_node(self) -> int:
        """Return the number of the system's last node, `nodes - 1`."""
        if self.nodes is None:
            raise self._unbound()
        return self.nodes - 1

    def _as_new_data(self) -> "Task":
        """A copy on which to score a trained system, which binding it leaves as it is."""
        return copy.copy(self)

    def _bound_layout(self) -> Layout:
        if self._layout is None:
            raise self._unbound()
        return self._layout

    def _unbound(self) -> InputError:
        return InputError(f"{type(self).__name__} has not met its system; call bind() first.")

    def steps_per_epoch(self) -> int:
        """Return the updates in one pass over the data; 1,000 for a task that has no end."""
        return LONG_EPOCH

    def train_dataloader(self) -> Any:
        return Steps(self)

    def val_dataloader(self) -> Any:
        return Batches(self.trials("val").values(), self, "val")

    def test_dataloader(self) -> Any:
        return Batches(self.trials("test").values(), self, "test")

    def predict_dataloader(self) -> Any:
        return self.test_dataloader()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "trainer": None}


class TaskEnsemble(LightningDataModule):
    """One task for each member of an ensemble.

    Args:
        tasks: The tasks, in the order of the members.
    """

    def __init__(self, tasks: Sequence[Task]) -> None:
        super().__init__()
        self.tasks = list(tasks)
        self._kept: dict[int, Trials] = {}

    def trial(self, step: int) -> Trials:
        trials = [task.trial(step) for task in self.tasks]
        slot = step % (self.tasks[0].cycle or 1)
        if trials != list(self._kept.get(slot, ())):
            self._kept[slot] = Trials(trials)
        return self._kept[slot]

    def train_dataloader(self) -> Any:
        return Steps(self)

    def val_dataloader(self) -> Any:
        return self.tasks[0].val_dataloader()

    def test_dataloader(self) -> Any:
        return self.tasks[0].test_dataloader()

    def state_dict(self) -> dict[str, Any]:
        return {"tasks": [task.state_dict() for task in self.tasks]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for task, state in zip(self.tasks, state_dict["tasks"], strict=True):
            if state:
                task.load_state_dict(state)


class Batches:
    """A loader of these trials, which may be a `split` of the task `source`.

    Lightning would take a plain list for a list of loaders.
    """

    def __init__(self, trials: Iterable[Trial], source: Any = None, split: str = "") -> None:
        self.trials, self.source, self.split = list(trials), source, split

    def __len__(self) -> int:
        return len(self.trials)

    def __iter__(self) -> Iterator[Trial]:
        return iter(self.trials)


class Steps:
    """An epoch of training trials. Under a Learner, the trainer's step says which comes next."""

    split = "train"

    def __init__(self, source: Task | TaskEnsemble) -> None:
        self.source, self.count = source, 0
        self.first = source if isinstance(source, Task) else source.tasks[0]

    def __len__(self) -> int:
        return epoch_length(self.first, self.source.trainer)

    def __iter__(self) -> Iterator[Trial | Trials]:
        for _ in range(len(self)):
            trainer = self.source.trainer  # it may be left from an earlier fit
            fitting = trainer and trainer.training and self.first.nodes
            step = self.count
            if trainer and fitting:  # each of an update's batches has a trial of its own
                batches = trainer.accumulate_grad_batches
                step = trainer.global_step * batches + (trainer.fit_loop.batch_idx + 1) % batches
            self.count += 1
            yield self.source.trial(step)

    def state_dict(self) -> dict[str, int]:
        return {"count": self.count}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.count = state["count"]


def minibatch(task: Task, count: int, size: int, step: int) -> list[int]:
    """Choose the items of one update. All `count` items are shuffled anew for each pass."""
    epoch, position = divmod(step, count // size)
    return _shuffled(task.seed, epoch, count)[position * size :][:size].tolist()


@functools.lru_cache(maxsize=64)
def _shuffled(seed: int, epoch: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 2, epoch]).permutation(count)


def metric_name(metric: str, column: str) -> str:
    """Name one column's metric, with only the characters that a goal or a bar may use."""
    return f"{metric}_" + re.sub(r"\W+", "_", column).strip("_")
