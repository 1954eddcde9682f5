"""What a Learner adds to Lightning's checkpoint, and how today's settings win over it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from dynlearn.errors import InputError
from dynlearn.training.checkpoints import FORMAT

if TYPE_CHECKING:
    from dynlearn.training.learner import Learner


def remembered(learner: "Learner") -> dict[str, Any]:
    return {
        "format": FORMAT,
        "config": learner.config,
        "history": learner.history.state_dict(),
        "optimisation": learner.optimisation.describe(learner.system, learner.rates),
        "goal": learner.goal and learner.goal.text,
        "failed": learner.failed,
        "last_good": learner.last_good.values,
        "random": torch.get_rng_state(),  # for a user's supervisor that draws from it
    }


def recall(learner: "Learner", checkpoint: dict[str, Any], training: bool) -> None:
    """Take what `remembered` kept, and edit the rest before Lightning loads it."""
    if "dynlearn" not in checkpoint:
        raise InputError("This is not a dynlearn checkpoint; use one that a Learner saved.")
    saved, members = checkpoint["dynlearn"], len(learner.rates)
    checkpoint["state_dict"] = restored_state(learner, checkpoint["state_dict"], learner.overridden)
    learner.history.load_state_dict(saved["history"])
    # When all had diverged, this is last_good.ckpt, and they all get another chance.
    learner.failed = dict(saved["failed"]) if len(saved["failed"]) < members else {}
    learner.last_good.values = saved.get("last_good", {})
    if saved["goal"] != (learner.goal and learner.goal.text):  # the old goal stops nobody now
        learner.history.goal_step = [None] * members
    if not training or not checkpoint.get("optimizer_states"):
        return
    learner.optimisation.carry_over(checkpoint, learner.system, learner.rates)
    going = [s is None and k not in learner.failed for k, s in enumerate(learner.history.goal_step)]
    checkpoint["optimizer_states"][0] |= {"active": torch.tensor(going), "failed": {}}
    if "random" in saved:
        torch.set_rng_state(saved["random"])


def restored_state(
    module: nn.Module, saved: dict[str, Tensor], overridden: Sequence[str]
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
        elif not parts & {"constraints", "imperfections"}:
            raise InputError(
                f"The checkpoint has no {key} of shape {tuple(value.shape)}; it was made with "
                "another system or ensemble. Drop the options that change it."
            )
    return state
