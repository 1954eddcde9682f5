"""A task of your own. From this folder: dynlearn fit --config own_task.yaml"""

import torch

import dynlearn as dl


class StepResponse(dl.tasks.Task):
    """A constant force switches on at node 0. The last node should settle at `gain` times it."""

    def __init__(self, gain: float, duration: float = 4.0, seed: int | None = None) -> None:
        super().__init__(seed)
        self.gain, self.duration = gain, duration

    def trial(self, step: int) -> dl.Trial:
        # Randomness that depends on the step alone lets a stopped run resume exactly.
        return self._steps(self.random(step).uniform(2, 4, size=2).tolist())

    def trials(self, split: str) -> dict[str, dl.Trial]:
        return {"steps": self._steps([3.0] if split == "val" else [-5.0, 1.0, 8.0])}

    def _steps(self, heights: list[float]) -> dl.Trial:
        force = torch.tensor(heights)[:, None]  # (batch, nodes)
        settled = (self.duration / 2, self.duration)
        target = dl.Target(self.last_node(), self.gain * force, window=settled)
        return dl.Trial(self.duration, [dl.Force(0, force)], target)
