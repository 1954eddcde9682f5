"""A module written for torchdiffeq is fitted to a long record in a DataFrame, window by window."""

import numpy as np
import pandas as pd
import torch
from lightning import Trainer
from scipy.signal import lsim

import dynlearn as dl


class Oven(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rates = torch.nn.Parameter(torch.ones(2))

    def forward(self, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return torch.stack([0 * y[0], self.rates[0] * y[0] - self.rates[1] * y[1]])


power = np.random.default_rng(0).uniform(0, 10, 100).repeat(10)
kelvin = lsim(([2.0], [1.0, 0.5]), power, 0.1 * np.arange(1000))[1]  # stands in for a measurement
data = pd.DataFrame({"power": power, "kelvin": kelvin})
how = {"holds": {"power": 0}, "start_from": {"kelvin": [1]}, "period": 0.1, "window": 10.0}
task = dl.tasks.TimeSeries(data[:800], {"kelvin": 1}, test_files=data[800:], settle=2.0, **how)
solver = dl.Solver("heun", 0.1, fused=True)
learner = dl.training.Learner(dl.Wrapped(Oven(), 2), dl.TraceSupervisor(), solver, 0.05, "Adam")
Trainer(max_steps=300, accelerator="cpu", barebones=True).fit(learner, task)
print(f"RMS error on the test record, in kelvin: {learner.score('test')[0]['rmse']:.3f}")
