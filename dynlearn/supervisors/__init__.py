"""The supervisors, one to a file, and their short names."""

import importlib
from typing import TYPE_CHECKING, Any

from dynlearn.errors import require_choice

if TYPE_CHECKING:
    from dynlearn.learning.supervisor import Supervisor

# Each name's class and settings. The command line lists them before it has imported torch.
NAMED: dict[str, tuple[str, dict[str, Any]]] = {
    "forward": ("ForwardSupervisor", {"centred": False, "keep_runs": False}),
    "centred": ("ForwardSupervisor", {"centred": True, "keep_runs": False}),
    "echo": ("EchoSupervisor", {"keep_runs": False}),
    "trace": ("TraceSupervisor", {"random_feedback": False, "keep_runs": False}),
    "random": ("TraceSupervisor", {"random_feedback": True, "keep_runs": False}),
    "relay": ("RelaySupervisor", {}),
    "perturbation": ("PerturbationSupervisor", {}),
    "gradient": ("GradientSupervisor", {"keep_runs": False}),
}


def named(name: str) -> "Supervisor":
    """The supervisor that a short name stands for, set up for training."""
    require_choice("supervisor", name, NAMED)
    kind, settings = NAMED[name]
    module = importlib.import_module(f"{__name__}.{kind.removesuffix('Supervisor').lower()}")
    return getattr(module, kind)(**settings)
