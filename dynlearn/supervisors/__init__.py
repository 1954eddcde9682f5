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
    "probe": ("ProbeSupervisor", {"keep_runs": False}),
    "trace": ("TraceSupervisor", {"random_feedback": False, "keep_runs": False}),
    "random": ("TraceSupervisor", {"random_feedback": True, "keep_runs": False}),
    "relay": ("RelaySupervisor", {}),
    "perturbation": ("PerturbationSupervisor", {}),
    "gradient": ("GradientSupervisor", {"keep_runs": False}),
}

# What each rule needs, as the end of a sentence that begins with "It".
HARDWARE = {
    "forward": "only reads the nodes and pushes the outputs",
    "centred": "only reads the nodes and pushes the outputs",
    "echo": "needs a reciprocal system, and a recording of the error to play backward",
    "probe": "needs a dither and a short memory at each node, and a broadcast of the outputs",
    "trace": "needs a model of each node's decay, and one hop of feedback from the outputs",
    "random": "needs a model of each node's decay, and fixed feedback from the outputs",
    "relay": "needs a model, a memory at each node and a reverse channel on each edge",
    "perturbation": "only sets the parameters and reads the cost",
    "gradient": "needs a model on a computer, which goes backward through the recorded run",
}


def named(name: str) -> "Supervisor":
    """The supervisor that a short name stands for, set up for training."""
    require_choice("supervisor", name, NAMED)
    kind, settings = NAMED[name]
    module = importlib.import_module(f"{__name__}.{kind.removesuffix('Supervisor').lower()}")
    return getattr(module, kind)(**settings)
