"""Whether a run blew up because its step was too long for a mode that really decays."""

import contextlib

import torch
from torch import Tensor

from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.systems import System
from dynlearn.systems.imperfections import physical_field

MAX_WIDTH = 200
_STABLE = 2.0  # rate times step, for Euler and Heun; rk4 has 2.8


def stiffness_advice(system: System, times: Tensor, states: Tensor, unheld: Tensor) -> str:
    """The remedy if the run that gave `states`, of shape (times, batch, coordinates), is stiff.

    It is so if the first mode that is too fast for the step is one that decays.
    """
    last = int(states.flatten(1).isfinite().all(1).sum()) - 1
    item = int(states[last].abs().amax(-1).argmax())
    free, steps = unheld[item] != 0, times.diff().tolist()
    with TRACE_LOCK, torch.inference_mode(False), nested_autograd(), contextlib.suppress(Exception):
        for k in sorted({max(0, last - int(1.5**back) + 1) for back in range(40)}):
            t, x = times[k].to(states), states[k, item][None].clone()
            # A step ahead too: the first one may be where it goes wrong.
            for state in (x, x + steps[k] * free * physical_field(system, t, x).detach()):
                jacobian = torch.func.jacrev(physical_field, 2)(system, t, state)[0, :, 0].detach()
                rates = torch.linalg.eigvals(jacobian[free][:, free].nan_to_num(0, 0, 0))
                if abs(rate := complex(rates[rates.abs().argmax()])) * steps[k] > _STABLE:
                    return (rate.real < -0.1 * abs(rate)) * (
                        f"the system is stiff, with a decay rate of {abs(rate):.2g} near t = "
                        f'{float(t):.3g}, so use Solver("ros2"). If training made it so, '
                    )
    return ""
