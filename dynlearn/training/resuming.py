"""What a Learner adds to Lightning's checkpoint, and how today's settings win over it."""

import io
import os
import time
from collections.abc import Mapping
from typing import Any, Self

import lightning
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.systems.records import records_of, restore_records
from dynlearn.training.checkpoints import FORMAT, description_in, find_checkpoint, read_checkpoint
from dynlearn.training.conditions import Condition
from dynlearn.training.description import Description
from dynlearn.training.evaluation import Evaluator
from dynlearn.training.lightning_steps import count_as_automatic
from dynlearn.training.members import Members
from dynlearn.training.optimisation import Optimisation
from dynlearn.training.rebuilding import OF_THE_SYSTEM, rebuilt_arguments, with_unsaved
from dynlearn.training.system_record import (
    is_stacked,
    is_within,
    own_name,
    record_of,
    restore_system,
    state_of,
)


class Resumable(Evaluator):
    """Saves and restores a training run. A subclass sets these attributes."""

    arguments: dict[str, Any]  # those of its constructor, but for the system
    optimisation: Optimisation
    rates: list[float]
    goal: Condition | None
    clip: float | None
    overridden: tuple[str, ...] = ()  # fixed tensors that a checkpoint must leave as they are
    new_bounds: Mapping[str, tuple[float, float]] = {}  # for the values that a checkpoint brings
    restored: Mapping[str, Any] = {}  # the checkpoint last given to `restore`

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        *,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Build a Learner with a checkpoint's settings, and give it the checkpoint's state.

        Stated `arguments` win over the saved ones. `system` is needed unless the checkpoint has a
        config, and must have the saved physics unless `strict` is false. Nothing in the file is run
        or imported, whatever `weights_only` says.
        """
        is_path = isinstance(checkpoint_path, str | os.PathLike)
        checkpoint = read_checkpoint(
            find_checkpoint(checkpoint_path) if is_path else checkpoint_path
        )
        description = description_in(checkpoint)
        arguments = with_unsaved(checkpoint, arguments)
        with torch.random.fork_rng(devices=[]):
            learner = cls._from_description(description, arguments)
        alone = not learner.members.shape and not is_stacked(checkpoint["state_dict"])
        if alone and arguments.keys() & OF_THE_SYSTEM == {"system"} and strict is not False:
            state = state_of(checkpoint["state_dict"], 0)
            restore_system(learner.member(0), state, checkpoint["dynlearn"].get("system"), True)
        learner.strict_loading = strict is not False
        learner.restore(checkpoint)
        return learner.to(map_location) if isinstance(map_location, str | torch.device) else learner

    @classmethod
    def _from_description(cls, description: Description, stated: dict[str, Any]) -> Self:
        if (count := len(description.members)) > 1:
            given = Members(stated["system"]) if "system" in stated else None
            if given and given.count != count:
                raise InputError(f"The checkpoint has {count} members; give an Ensemble of those.")
            each = [stated | ({"system": given[k]} if given else {}) for k in range(count)]
            alone = map(description.of_member, range(count))
            return cls.ensemble(list(map(cls._from_description, alone, each)))  # type: ignore[attr-defined]
        if not description.python_system:
            description = description.of_member(0)
        # A random graph, and the imperfections that only the scores see, are drawn from the seed.
        torch.manual_seed(description.seed_everything)
        return cls(**rebuilt_arguments(cls, description.model, stated))

    def remember_arguments(self, given: Mapping[str, Any]) -> None:
        """Keep the constructor's `locals()`, for the run's description.

        Lightning's `save_hyperparameters` would copy the objects, and pickle them into checkpoints.
        """
        others = "self", "__class__", "system"
        self.arguments = {name: value for name, value in given.items() if name not in others}

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the system, with the values that they have now."""
        now: dict[str, Any] = {"supervisor": self.supervisor, "solver": self.solver}
        now |= {"lr": max(self.rates), "goal": self.goal and self.goal.text}
        now |= {"clip": self.clip, "regulariser": self.regulariser}
        return self.arguments | now | self.optimisation.settings()

    @property
    def description(self) -> Description:
        """What checkpoints and loggers are told of this run."""
        if self.config:
            return self.config
        task = self.tasks[0] if self.tasks else None
        return Description.from_objects(self.settings(), self.member(0), task, self.seeds[0])

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take on a checkpoint's parameters and history, without a trainer."""
        self._load_own_state(checkpoint := dict(checkpoint))
        self.load_state_dict(checkpoint["state_dict"])
        self.restored = checkpoint

    def checkpoint(self) -> dict[str, Any]:
        """The present state, with what its trainer or its last checkpoint has for resuming."""
        if self._trainer is not None and self.global_step:
            checkpoint = self._trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
        else:
            checkpoint = {"pytorch-lightning_version": lightning.__version__, **self.restored}
            checkpoint["state_dict"] = self.state_dict()
            self.on_save_checkpoint(checkpoint)
            was = self.restored.get("dynlearn", {})
            checkpoint["dynlearn"] |= {key: was[key] for key in was.keys() & {"random"}}
        return require_loadable("The state of the task or of a callback", checkpoint)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kind, state = type(self.supervisor).__qualname__, self.supervisor.state_dict()
        checkpoint["dynlearn"] = {
            "format": FORMAT,
            "saved_at": time.time(),
            "config": self.description.as_dict(),
            "system": record_of(self.member(0)),
            "history": self.history.state_dict(),
            "optimisation": self.optimisation.describe(self.system, self.rates),
            "goal": self.goal and self.goal.text,
            "failed": self.failed,
            "last_good": self.failures.last_good,
            "supervisor": state and require_loadable(f"{kind}.state_dict()", state),
            "supervisor_class": kind,
            "random": torch.get_rng_state(),  # for a user's supervisor that draws from it
        }
        if stream := self.stream.state_dict() if self.stream else self._saved_stream:
            checkpoint["dynlearn"]["stream"] = require_loadable(f"What {kind} carries", stream)
        # So that it opens on a machine without the accelerator.
        checkpoint |= apply_to_collection(
            checkpoint, Tensor, lambda tensor: tensor.cpu(), allow_frozen=True
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Edit the checkpoint before Lightning loads it, so that today's settings win."""
        self._load_own_state(checkpoint)
        if self._trainer and self.trainer.state.fn == "fit" and checkpoint.get("optimizer_states"):
            count_as_automatic(checkpoint)
            if self._builds_its_optimizer():
                self.optimisation.update_checkpoint(checkpoint, self.system, self.rates)
            torch.set_rng_state(checkpoint["dynlearn"].get("random", torch.get_rng_state()))

    def _builds_its_optimizer(self) -> bool:
        """Whether the optimizer follows from the settings, and not from code of the user's."""
        raise NotImplementedError

    def _load_own_state(self, checkpoint: dict[str, Any]) -> None:
        if (saved := checkpoint.get("dynlearn")) is None:
            raise InputError("This is not a dynlearn checkpoint; use one that a Learner saved.")
        self._resume_stream(saved.get("stream"))  # first, since it may give the system masks
        if not self.members.shape:
            self._restore_records(state_of(checkpoint["state_dict"], 0))
        checkpoint["state_dict"] = _restored_state(self, checkpoint["state_dict"])
        self.history.load_state_dict(saved["history"])
        # When all had diverged, this is last_good.ckpt, and they all get another chance.
        survivors = len(saved["failed"]) < len(self.rates)
        self.failures.reasons = dict(saved["failed"]) if survivors else {}
        self.failures.last_good = saved.get("last_good", {})
        if saved["goal"] != (self.goal and self.goal.text):  # the old goal stops nobody now
            self.history.goal_step = [None] * len(self.rates)
        self.restore_supervisor(saved)

    def _restore_records(self, state: dict[str, Tensor]) -> None:
        before = records_of(self.member(0))
        restore_records(self.member(0), state)
        after = records_of(self.member(0))
        fits = self._trainer is not None and self.trainer.state.fn == "fit"
        if fits and before and after and before.rows.keys() - after.rows.keys():
            raise InputError(
                "The data have records that the checkpoint has not, so its run cannot go on; open "
                "it with dynlearn.load, and give its system to dynlearn.fit."
            )

    def restore_supervisor(self, saved: Mapping[str, Any]) -> None:
        """Give the supervisor the memory in a checkpoint's `dynlearn` entry."""
        same = saved.get("supervisor_class") == type(self.supervisor).__qualname__
        if same and saved.get("supervisor"):  # another kind of supervisor starts afresh
            self.supervisor.load_state_dict(saved["supervisor"])


def require_loadable(owner: str, state: dict[str, Any]) -> dict[str, Any]:
    """Refuse a state that would keep the whole checkpoint from opening."""
    try:
        torch.save(state, content := io.BytesIO())
        torch.load(io.BytesIO(content.getvalue()), map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{owner} holds more than tensors and plain values, so no checkpoint "
            "with it could be opened; turn arrays into tensors, and objects into dicts."
        ) from error
    return state


def _restored_state(module: Resumable, saved: dict[str, Tensor]) -> dict[str, Tensor]:
    """A checkpoint's tensors, but for those that are `overridden`, and within any new bounds."""
    state = dict(module.state_dict())
    for key, value in state.items():
        parts, name = set(key.split(".")), own_name(key)
        if is_within(name, module.overridden):
            continue
        if key in saved and saved[key].shape == value.shape:
            bounds = module.new_bounds.get(name)
            state[key] = saved[key] if bounds is None else saved[key].clamp(*bounds)
        elif (module.strict_loading or key in saved) and not parts & {
            "constraints",
            "imperfections",
        }:
            raise InputError(
                f"The checkpoint has no {key} of shape {tuple(value.shape)}; it was made with "
                "another system or ensemble. Drop the options that change it."
            )
    return state
