"""What a Learner adds to Lightning's checkpoint, and how today's settings win over it."""

import io
from collections.abc import Mapping, Sequence
from typing import Any, Self

import lightning
import torch
from lightning.pytorch import LightningModule
from lightning_utilities import apply_to_collection
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.training.checkpoints import FORMAT, read_checkpoint
from dynlearn.training.conditions import Condition
from dynlearn.training.description import describe_solver, describe_supervisor, describe_system
from dynlearn.training.evaluation import Evaluator
from dynlearn.training.history import History
from dynlearn.training.optimisation import Optimisation


class Resumable(Evaluator):
    """Saves and restores a training run. A subclass sets these attributes."""

    config: dict[str, Any]
    history: History
    optimisation: Optimisation
    rates: list[float]
    goal: Condition | None
    clip: float | None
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
        """A Learner made from `arguments`, with a checkpoint's state.

        Nothing in the file is run, whatever `weights_only` says.
        """
        if "system" not in arguments:
            raise InputError("Pass system=..., or open the checkpoint with dynlearn.load.")
        learner = cls(**arguments)
        learner.strict_loading = strict is not False
        learner.restore(read_checkpoint(checkpoint_path))
        return learner.to(map_location) if isinstance(map_location, str | torch.device) else learner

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
        checkpoint["dynlearn"].setdefault("description", self._description())
        return _require_loadable("The state of the task or of a callback", checkpoint)

    def _description(self) -> dict[str, Any]:
        return {
            "system": describe_system(self.member(0)),
            "solver": describe_solver(self.solver),
            "scorer": describe_solver(self.scorer),
            "supervisor": describe_supervisor(self.supervisor),
            "clip": self.clip and float(self.clip),
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kind, state = type(self.supervisor).__qualname__, self.supervisor.state_dict()
        checkpoint["dynlearn"] = {
            "format": FORMAT,
            "config": self.config,
            "history": self.history.state_dict(),
            "optimisation": self.optimisation.describe(self.system, self.rates),
            "goal": self.goal and self.goal.text,
            "failed": self.failed,
            "last_good": self.failures.last_good,
            "supervisor": state and _require_loadable(f"{kind}.state_dict()", state),
            "supervisor_class": kind,
            "random": torch.get_rng_state(),  # for a user's supervisor that draws from it
        }
        if not self.config and not self.members.shape:
            checkpoint["dynlearn"]["description"] = self._description()
        if stream := self.stream.state_dict() if self.stream else self._saved_stream:
            checkpoint["dynlearn"]["stream"] = _require_loadable(f"What {kind} carries", stream)
        # So that it opens on a machine without the accelerator.
        checkpoint |= apply_to_collection(
            checkpoint, Tensor, lambda tensor: tensor.cpu(), allow_frozen=True
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Edit the checkpoint before Lightning loads it, so that today's settings win."""
        self._load_own_state(checkpoint)
        if self._trainer and self.trainer.state.fn == "fit" and checkpoint.get("optimizer_states"):
            self.optimisation.update_checkpoint(checkpoint, self.system, self.rates)
            goals = enumerate(self.history.goal_step)
            active = torch.tensor([step is None and k not in self.failed for k, step in goals])
            checkpoint["optimizer_states"][0] |= {"active": active, "failed": {}}
            torch.set_rng_state(checkpoint["dynlearn"].get("random", torch.get_rng_state()))

    def _load_own_state(self, checkpoint: dict[str, Any]) -> None:
        if (saved := checkpoint.get("dynlearn")) is None:
            raise InputError("This is not a dynlearn checkpoint; use one that a Learner saved.")
        self._resume_stream(saved.get("stream"))  # first, since it may give the system masks
        checkpoint["state_dict"] = _restored_state(self, checkpoint["state_dict"], self.overridden)
        self.history.load_state_dict(saved["history"])
        # When all had diverged, this is last_good.ckpt, and they all get another chance.
        survivors = len(saved["failed"]) < len(self.rates)
        self.failures.reasons = dict(saved["failed"]) if survivors else {}
        self.failures.last_good = saved.get("last_good", {})
        if saved["goal"] != (self.goal and self.goal.text):  # the old goal stops nobody now
            self.history.goal_step = [None] * len(self.rates)
        same = saved.get("supervisor_class") == type(self.supervisor).__qualname__
        if same and saved["supervisor"]:  # another kind of supervisor starts afresh
            self.supervisor.load_state_dict(saved["supervisor"])


def _require_loadable(owner: str, state: dict[str, Any]) -> dict[str, Any]:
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


def _restored_state(
    module: LightningModule, saved: dict[str, Tensor], overridden: Sequence[str]
) -> dict[str, Tensor]:
    """A checkpoint's tensors, but for the buffers whose path has a part in `overridden`."""
    state = dict(module.state_dict())
    parameters = dict(module.named_parameters())
    for key, value in state.items():
        parts = set(key.split("."))
        if key not in parameters and parts & set(overridden):
            continue
        if key in saved and saved[key].shape == value.shape:
            state[key] = saved[key]
        elif (module.strict_loading or key in saved) and not parts & {
            "constraints",
            "imperfections",
        }:
            raise InputError(
                f"The checkpoint has no {key} of shape {tuple(value.shape)}; it was made with "
                "another system or ensemble. Drop the options that change it."
            )
    return state
