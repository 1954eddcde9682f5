"""Writes train.csv and test.csv here: the last of three tanks in a row, simulated, with noise."""

import numpy as np
from scipy.integrate import solve_ivp

random = np.random.default_rng(0)
time = np.linspace(0, 20, 101)


def field(t: float, h: np.ndarray, inflow: np.ndarray) -> np.ndarray:
    first, second = 1.5 * np.tanh(h[0] - h[1]), 0.8 * np.tanh(h[1] - h[2])
    return np.array([np.interp(t, time, inflow) - first, first - second, second]) - 0.5 * h


for name, omega in {"train.csv": 0.9, "test.csv": 0.6}.items():
    inflow = 1 + 0.7 * np.sin(omega * time) + 0.3 * np.sin(2.3 * omega * time)
    h = solve_ivp(field, (0, 20), np.zeros(3), t_eval=time, args=(inflow,), max_step=0.05).y
    rows = np.stack([time, inflow, h[2] + random.normal(0, 0.003, len(time))], axis=1)
    np.savetxt(name, rows, "%.3f", ",", header="time,inflow,level", comments="")
