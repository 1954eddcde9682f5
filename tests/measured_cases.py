"""Random measurements of a system with a known constant, which SciPy makes and dynlearn must find.

Nothing that a user would leave unsaid is stated: not the step, and not how the data is scored.
"""

import itertools
import random
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.integrate import solve_ivp

import dynlearn as dl
from dynlearn.tasks import TimeSeries

# Each gives the rates of two nodes. Node 0 is driven, and node 1 is measured.
PHYSICS = {
    "chain": lambda a, b, k: (-2 * a, 2 * a - k * b),
    "saturable": lambda a, b, k: (-a, a - 2 * k * b / (1 + b * b) ** 0.5),
    "ringing": lambda a, b, k: (-0.8 * a - 2 * k * b, a),
    "fast": lambda a, b, k: (-40 * a, 40 * a - k * b),
}
TOLERANCE = 0.02


class InUnits(dl.System):
    def __init__(self, physics, k, time, size):
        super().__init__(2)
        self.physics = physics
        self.k = torch.nn.Parameter(torch.tensor(k / time, dtype=torch.float64))
        self.register_buffer("units", torch.tensor([time, size], dtype=torch.float64))

    def forward(self, t, x):
        time, size = self.units
        rates = PHYSICS[self.physics](*(x / size).unbind(-1), self.k * time)
        return torch.stack(rates, -1) * (size / time)


class Measured:
    def __init__(self, seed):
        choose, self.random = random.Random(seed), np.random.default_rng(seed)
        self.physics, self.k = choose.choice(sorted(PHYSICS)), choose.uniform(0.5, 2)
        self.time, self.size = 10 ** choose.uniform(-6, 4), 10 ** choose.uniform(-6, 6)
        self.drive = choose.choice(["dose", "dose", "wave", "step"])
        self.uneven, self.gaps = choose.random() < 0.7, choose.random() < 0.5
        self.late = choose.choice([0, 0, 100, 1e4])
        self.form = choose.choice(["frame", "dict", "file", "trial", "trial", "unshifted"])
        count = choose.choice([1, 1, 2, 3]) if self.form in ("frame", "dict", "file") else 1
        self.lengths = [choose.uniform(3, 8) for _ in range(count)]
        self.rule = choose.choice(["gradient", "gradient", "trace", "forward"])
        self.method = choose.choice(["rk4", "rk4", "rk4", "heun", "ros2"])
        self.logarithm, self.fits = choose.random() < 0.3, choose.random() < 0.1
        self.members, self.mismatch = choose.random() < 0.1, choose.random() < 0.1

    def __repr__(self):
        return str({name: value for name, value in vars(self).items() if name != "random"})

    @property
    def is_plain(self):
        return self.form == "trial" and self.method == "rk4" and not self.fits

    def table(self, length):
        """The input is linear between rows, and SciPy integrates from each row to the next."""
        count = self.random.integers(8, 30)
        t = np.linspace(0, length, count)
        if self.uneven:
            t[1:-1] += self.random.uniform(-0.45, 0.45, count - 2) * t[1]
        measured = np.ones(count, bool)
        if self.gaps:
            measured[self.random.choice(count, count // 4, replace=False)] = False
        if self.drive == "wave":
            u = 1 + np.sin(2 * t + self.random.uniform(0, 6))
        else:  # rows that only draw the input, and have no measurement
            width, at = 10 ** self.random.uniform(-4, -2), self.random.uniform(0.1, 0.4) * length
            knots = at + width * np.array([0, 0.1, 1, 1.1])
            levels = [0, 1 / width, 1 / width, 0] if self.drive == "dose" else [0, 1, 1, 1]
            order = np.argsort(t := np.r_[t, knots])
            t, measured = t[order], np.r_[measured, np.zeros(4, bool)][order]
            u = np.interp(t, knots, levels)

        def field(now, x):
            return np.add(PHYSICS[self.physics](*x, self.k), [np.interp(now, t, u), 0])

        states = [np.zeros(2)]
        for span in itertools.pairwise(t):
            states.append(
                solve_ivp(field, span, states[-1], "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
            )
        y = np.where(measured, np.array(states)[:, 1], np.nan)
        scaled = (t + self.late) * self.time, u * self.size / self.time, y * self.size
        return dict(zip(["time", "u", "y"], scaled, strict=True))

    def data(self, folder):
        tables = [*map(self.table, self.lengths)]
        if self.form in ("trial", "unshifted"):
            t, u, y = tables[0].values()
            duration, t = t[-1] - t[0], t - t[0] * (self.form == "trial")
            y = np.ma.masked_invalid(y) if self.gaps else y
            return dl.Trial(duration, dl.Force(0, dl.Sampled(t, u)), dl.Target(1, dl.Sampled(t, y)))
        if self.form != "dict":
            tables = [*map(pd.DataFrame, tables)]
        if self.form == "file":
            for number, table in enumerate(tables):
                table.to_csv(folder / f"{number}.csv", index=False)
            tables = str(folder)
        return TimeSeries(tables, {"y": 1}, {"u": 0})

    def system(self, k):
        system = InUnits(self.physics, k, self.time, self.size)
        if self.logarithm:
            system.learn_logarithm("k")
        return system

    def root(self, data):
        """Where the update vanishes, by a secant through two values beside the true one."""
        rule = {
            "gradient": dl.GradientSupervisor(),
            "trace": dl.TraceSupervisor(),
            "forward": dl.ForwardSupervisor(1e-4 / self.time),
        }[self.rule]
        sides = [self.system(self.k * (1 + side * TOLERANCE)) for side in (-1, 1)]
        if not isinstance(trial := data, dl.Trial):
            data.bind(sides[0], None)
            trial = data.trial(0)
        if self.mismatch:  # of a size that cannot move the answer
            sides = [dl.imperfect(each, [dl.Mismatch(1e-6)], 0) for each in sides]
        solver = dl.Solver(self.method, fused=True)
        if self.members:
            below, above = next(iter(rule(dl.Ensemble(sides), trial, solver).update.values()))
        else:
            below, above = (next(iter(rule(s, trial, solver).update.values())) for s in sides)
        if below * above > 0:  # an inexact rule's update may touch zero there, and not cross it
            between = next(iter(rule(self.system(self.k), trial, solver).update.values()))
            return self.k if abs(between) < 0.01 * max(abs(below), abs(above)) else np.nan
        return self.k * (1 + TOLERANCE * float((below + above) / (below - above)))

    def fitted(self, data, folder):
        """What `fit` finds from a wrong start, after a save and a load that must change nothing."""
        settings = {"supervisor": "gradient", "optimizer": "Adam", "anneal": 0.5, "align_every": 0}
        settings["lr"] = 0.03 if self.logarithm else 0.03 * self.k / self.time
        trained = dl.fit(self.system(1.3 * self.k), data, steps=150, progress=False, **settings)
        trained.save(folder / "saved.ckpt")
        loaded = dl.load(folder / "saved.ckpt", system=self.system(1.0), data=data)
        assert (
            loaded.score() == trained.score() and loaded.settings.keys() == trained.settings.keys()
        )
        return float(loaded.system.k.detach()) * self.time


def outcome(seed):
    case = Measured(seed)
    with tempfile.TemporaryDirectory() as name:
        try:
            data = case.data(Path(name))
            found = case.fitted(data, Path(name)) if case.fits else case.root(data)
        except dl.DynlearnError as error:
            return "refused" if case.form == "unshifted" and case.late else f"{case}: {error}"
    return "agrees" if abs(found / case.k - 1) < TOLERANCE else f"{case}: found {found:.4g}"
