"""A supervisor of your own. From this folder: dynlearn fit --config own_supervisor.yaml"""

import torch

import dynlearn as dl


class Delayed(dl.Supervisor):
    """Nudges the outputs with the free run's error, but `delay` late, as a slow controller would.

    To stay short, it takes only targets that are functions of time, with or without a window.
    """

    def __init__(self, delay: float = 0.2, eta: float = 1e-3) -> None:
        self.delay, self.eta = delay, eta

    def contrast(self, system: dl.System, trial: dl.Trial, solver: dl.Solver) -> dl.Contrast:
        target = trial.target
        if not callable(target.signal) or target.times or target.weight is not None:
            raise dl.InputError("Delayed needs a function of time as target, with no weight.")
        free = dl.simulate(system, trial, solver)

        # The grid has each edge of the window twice, and a sampled signal takes each time once.
        once = torch.cat([free.times.diff() > 0, torch.tensor([True])])
        t, outputs = free.times[once, None, None], target.nodes[0]
        first, last = target.window or (0.0, trial.duration)
        error = target.cost.slope(free.states[once][..., outputs], target.signal(t))
        push = -self.eta * error * ((t > first) & (t <= last))

        nudge = dl.Force(outputs, dl.Sampled(t.flatten() + self.delay, push))
        clamped = dl.simulate(system, trial.replace(inputs=[*trial.inputs, nudge]), solver)
        return dl.local_rule(system, trial, free.states, clamped.states, self.eta, solver)
