"""Ten problems that a model wrote to judge `dl.fit`.

Seeds 1 to 3 were used to set the order of its trial runs, and when they stop; judge it on others.

Each function maps a seed to an untrained system and its data. Measurements are simulated: a true
system is run, and noise is added. The aim is a tenfold cut of the cost within `STEPS` updates.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator, default_rng
from torch import Tensor, nn

import dynlearn as dl

STEPS = 500
Problem = tuple[dl.System, dl.Trial | list[dl.Trial] | dl.tasks.Task]


class Model(dl.System):
    """A system whose unknowns are not negative, and start at the true or nominal `values`."""

    def __init__(self, nodes: int, **values: float | list[float]) -> None:
        super().__init__(nodes)
        for name, value in values.items():
            setattr(self, name, nn.Parameter(torch.tensor(value, dtype=torch.float64)))
            self.constrain(name, lower=0.0)

    def guessed(self, random: Generator, factor: float) -> "Model":
        """Move each value up or down, by between the root of `factor` and `factor`."""
        for value in self.parameters():
            power = random.choice([-1, 1], value.shape) * random.uniform(0.5, 1, value.shape)
            value.detach().mul_(torch.as_tensor(factor**power))
        return self


def sampled(system: dl.System, trial: dl.Trial, times: np.ndarray, solver: dl.Solver) -> np.ndarray:
    """The states of a trial's first run at `times`: (times, coordinates)."""
    run = dl.simulate(system, trial, solver)
    return np.stack([np.interp(times, run.times, x) for x in run.states[:, 0].T], axis=1)


class Building(Model):
    """m u_a'' = S_(a+1) - S_a, with the shear S_a = k_a d_a + c d_a' and d_a = u_a - u_(a-1)."""

    order = 2

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        u, v = x.chunk(2, dim=-1)
        shear = self.stiffness * (u - below(u)) + self.damping * (v - below(v))
        return torch.cat([v, (above(shear) - shear) / 2e5], dim=-1)


def below(x: Tensor) -> Tensor:
    """In a chain, the value of the node before each; zero for the first."""
    return torch.cat([torch.zeros_like(x[:, :1]), x[:, :-1]], dim=-1)


def above(x: Tensor) -> Tensor:
    """In a chain, the value of the node after each; zero for the last."""
    return torch.cat([x[:, 1:], torch.zeros_like(x[:, :1])], dim=-1)


def building(seed: int) -> Problem:
    """Find four storeys' stiffness, in N/m, from the ringing of two floors after a ground shock."""
    random, times = default_rng(seed), np.linspace(0, 4, 401)
    true = {"stiffness": [3.2e8, 2.8e8, 2.2e8, 1.5e8], "damping": 8e5}
    trial = dl.Trial(4.0, [dl.Force([0, 1, 2, 3], dl.Pulse(-1.5, centre=0.2, width=0.03))])
    sway = sampled(Building(4, **true), trial, times, dl.Solver(dt=2e-3, fused=True))[:, [1, 3]]
    target = dl.Target([1, 3], dl.Sampled(times, random.normal(sway, 5e-5)))
    return Building(4, **true).guessed(random, 1.4), trial.replace(target=target)


class Ladder(Model):
    """L_a i_a' = v_(a-1) - v_a and C_a v_a' = i_a - i_(a+1), with 50 ohms at each end.

    Node 0 is the source, which is held.
    """

    variables = dl.Variables("v", "i")

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        source, v, i = x[:, :1], x[:, 1:4], x[:, 5:]
        left = torch.cat([source - 50 * i[:, :1], v[:, :-1]], dim=-1)
        out = torch.cat([i[:, 1:], v[:, -1:] / 50], dim=-1)
        rates = (i - out) / self.capacitance, (left - v) / self.inductance
        return torch.cat([0 * source, rates[0], 0 * source, rates[1]], dim=-1)


class Tones(dl.tasks.Task):
    """Random tones should pass as through a sixth-order Butterworth filter with a 10 MHz edge."""

    def trial(self, step: int) -> dl.Trial:
        return self._tones(self.random(step).uniform(1e6, 16e6, size=4))

    def trials(self, split: str) -> dict[str, dl.Trial]:
        return {"sweep": self._tones(np.linspace(1e6, 16e6, 16))}

    def _tones(self, hertz: np.ndarray) -> dl.Trial:
        poles = np.exp(1j * np.pi * np.arange(7, 19, 2) / 12)
        gain = torch.tensor(0.5 / np.prod(1j * hertz[:, None] / 1e7 - poles, axis=1))[:, None]
        omega = torch.tensor(2 * np.pi * hertz)[:, None]
        wanted = dl.Sine(gain.abs(), omega, gain.angle())
        target = dl.Target(3, wanted, window=(4e-7, 8e-7))
        return dl.Trial(8e-7, [dl.Hold(0, dl.Sine(1.0, omega))], target)


def radio_filter(seed: int) -> Problem:
    """Choose the henries and farads of an LC ladder, so that it is a 10 MHz low-pass filter."""
    ladder = Ladder(4, inductance=[1e-6] * 3, capacitance=[3.3e-10] * 3)
    return ladder.guessed(default_rng(seed), 2.0), Tones(seed)


class Drug(Model):
    """g' = -k g, V c' = k g - Q (c - p) - M c / (K + c), W p' = Q (c - p); in mg, L and hours."""

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        gut, plasma, tissue = x.unbind(-1)
        uptake, exchange = self.absorption * gut, self.flow * (plasma - tissue)
        net = uptake - exchange - self.capacity * plasma / (self.affinity + plasma)
        return torch.stack([-uptake, net / self.volume[0], exchange / self.volume[1]], dim=-1)


def drug(seed: int) -> Problem:
    """Fit saturable pharmacokinetics to nine noisy blood samples after each of three doses."""
    random, times = default_rng(seed), np.array([0.25, 0.5, 1, 2, 4, 6, 8, 12, 24])
    true = {"absorption": 1.2, "flow": 9.0, "capacity": 25.0, "affinity": 4.0, "volume": [30, 70]}
    trials = []
    for dose in (100.0, 300.0, 900.0):
        trial = dl.Trial(25.0, start=[dose, 0.0, 0.0])
        level = sampled(Drug(3, **true), trial, times, dl.Solver(fused=True))[:, 1]
        level = random.lognormal(np.log(level), 0.05).tolist()
        target = dl.Target(1, level, times=times.tolist(), weight=(100 / dose) ** 2)
        trials.append(trial.replace(target=target))
    return Drug(3, **true).guessed(random, 3.0), trials


class Repressilator(Model):
    """m_a' = a_a / (1 + (p_(a-1) / K)²) + 0.03 - 0.35 m_a and p_a' = b m_a - d p_a, in a ring."""

    variables = dl.Variables("protein", "mrna")

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        protein, mrna = x.chunk(2, dim=-1)
        made = self.transcription / (1 + (protein[:, [2, 0, 1]] / self.threshold) ** 2) + 0.03
        return torch.cat([self.translation * mrna - self.decay * protein, made - 0.35 * mrna], -1)


def gene_clock(seed: int) -> Problem:
    """Fit a three-gene oscillator, in molecules and minutes, to two noisy reporters with gaps."""
    random, times = default_rng(seed), np.arange(0.0, 401.0, 5.0)
    true = {"transcription": [30, 24, 36], "threshold": 40.0, "translation": 6.9, "decay": 0.069}
    trial = dl.Trial(400.0, start={"protein": [1500.0, 50.0, 200.0]})
    light = sampled(Repressilator(3, **true), trial, times, dl.Solver(dt=0.2, fused=True))[:, :2]
    light = np.where(random.random(light.shape) < 0.08, np.nan, random.normal(light, 50.0))
    target = dl.Target([0, 1], dl.Sampled(times, light))
    return Repressilator(3, **true).guessed(random, 1.5), trial.replace(target=target)


class Membrane(Model):
    """Morris-Lecar: 20 v' = -g_L (v + 60) - g_Ca m(v) (v - 120) - g_K n (v + 84) + I.

    The potassium gate follows n' = phi cosh((v - 2) / 60) (n(v) - n). Units are mV and ms.
    """

    variables = dl.Variables("v", "n")

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        v, n = x.chunk(2, dim=-1)
        calcium = self.calcium * torch.sigmoid((v + 1.2) / 9) * (v - 120)
        current = self.leak * (v + 60) + calcium + self.potassium * n * (v + 84)
        gate = self.speed * torch.cosh((v - 2) / 60) * (torch.sigmoid((v - 2) / 15) - n)
        return torch.cat([-current / 20, gate], dim=-1)


def neuron(seed: int) -> Problem:
    """Find a spiking cell's conductances from noisy voltage sweeps under four current steps."""
    random, times, sweeps = default_rng(seed), np.arange(0.0, 250.5, 0.5), []
    true, rest = {"leak": 2.0, "calcium": 4.4, "potassium": 8.0, "speed": 0.04}, [-60.9, 0.015]
    for current in (-30.0, 50.0, 110.0, 160.0):
        drive = current / 20 * ((times > 20) & (times < 200))
        trial = dl.Trial(250.0, [dl.Force(0, dl.Sampled(times, drive))], start=rest)
        v = sampled(Membrane(1, **true), trial, times, dl.Solver(dt=0.1, fused=True))[:, 0]
        sweeps.append({"time": times, "drive": drive, "v": random.normal(v, 1.0)})
    task = dl.tasks.TimeSeries(sweeps, {"v": 0}, {"drive": 0}, start=rest, seed=seed)
    return Membrane(1, **true).guessed(random, 1.6), task


class Enzyme(Model):
    """Mass action for E + S <-> ES -> EP <-> E + P, in mol/L and s. The state is E S ES EP P."""

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        e, s, es, ep, p = x.unbind(-1)
        bind, turn = self.on[0] * e * s - self.off[0] * es, self.turnover * es
        release = self.off[1] * ep - self.on[1] * e * p
        return torch.stack([release - bind, -bind, bind - turn, turn - release, release], dim=-1)


def enzyme(seed: int) -> Problem:
    """Fit stiff kinetics, which bind in 0.1 ms and run for minutes, to three progress curves."""
    random, times, trials = default_rng(seed), np.linspace(0, 300, 61), []
    true = {"on": [2e7, 5e6], "off": [900.0, 400.0], "turnover": 35.0}
    solver = dl.Solver("ros2", 0.25, fused=True, first_dt=1e-6)
    for substrate in (2e-5, 8e-5, 3e-4):
        trial = dl.Trial(300.0, start=[4e-8, substrate, 0.0, 0.0, 0.0])
        product = random.normal(sampled(Enzyme(5, **true), trial, times, solver)[:, 4], 5e-7)
        trials.append(trial.replace(target=dl.Target(4, dl.Sampled(times, product))))
    return Enzyme(5, **true).guessed(random, 4.0), trials


class Exchanger(Model):
    """A PI loop: 8 w' = 40 u - w, 50 y' = w(t - 20) - y, with u = tanh(P (r - y) + I z).

    The state is the wall w, the outlet y, the integral z of r - y, and the held set point r.
    """

    def __init__(self) -> None:
        super().__init__(4, proportional=0.004, integral=5e-5)
        self.pipe = dl.DelayLine(20.0, order=6)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        wall, outlet, total, wanted = x[:, :4].unbind(-1)
        valve = torch.tanh(self.proportional * (wanted - outlet) + self.integral * total)
        own = [(40 * valve - wall) / 8, (self.pipe(x)[:, 0] - outlet) / 50, wanted - outlet]
        return torch.cat([torch.stack([*own, 0 * wanted], dim=-1), self.pipe.rate(x)], dim=-1)


def dead_time(seed: int) -> Problem:
    """Tune a heat exchanger's controller to settle in 90 s, despite dead time and a load."""
    steps = torch.tensor([[5.0], [15.0], [-10.0]])
    inputs = [dl.Hold(3, steps), dl.Force(1, dl.Pulse(-0.03, centre=250.0, width=30.0))]
    trial = dl.Trial(400.0, inputs, dl.Target(1, steps, window=(90.0, 400.0)))
    return Exchanger().guessed(default_rng(seed), 2.0), trial


class Cascade(Model):
    """x_a' = k_a x_(a-1) (1 - x_a) / (1.3 - x_a) - p_a x_a / (0.3 + x_a); node 0 is held."""

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        active = x[:, 1:]
        gained = self.kinase * x[:, :-1] * (1 - active) / (1.3 - active)
        lost = self.phosphatase * active / (0.3 + active)
        return torch.cat([0 * x[:, :1], gained - lost], dim=-1)


def kinase_switch(seed: int) -> Problem:
    """Make a cascade of eight kinases ignore weak stimuli, and switch on for strong ones."""
    stimulus = torch.tensor([0.05, 0.1, 0.2, 0.4, 0.6, 0.9])[:, None]
    target = dl.Target(8, 0.85 * (stimulus > 0.3), window=(20.0, 30.0))
    cascade = Cascade(9, kinase=[1.0] * 8, phosphatase=[0.7] * 8)
    return cascade.guessed(default_rng(seed), 1.5), dl.Trial(30.0, [dl.Hold(0, stimulus)], target)


class Friction(dl.System):
    """x'' = -x + f(x, x'), where f is a small neural network, or else 1.5 (1 - x²) x' - 0.3 x³."""

    order = 2

    def __init__(self, known: bool = False) -> None:
        super().__init__(1)
        self.force = None if known else nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        u, v = x.chunk(2, dim=-1)
        force = 1.5 * (1 - u**2) * v - 0.3 * u**3 if self.force is None else self.force(x)
        return torch.cat([v, force - u], dim=-1)


def unknown_force(seed: int) -> Problem:
    """Learn the force law of a self-excited oscillator from a long, noisy, forced record."""
    random, times = default_rng(seed), np.arange(0.0, 48.05, 0.1)
    push = np.interp(times, np.arange(49), random.normal(0, 1.0, 49))
    trial = dl.Trial(48.0, [dl.Force(0, dl.Sampled(times, push))], start=[0.5, 0.0])
    x, v = random.normal(sampled(Friction(True), trial, times, dl.Solver(fused=True)), 0.03).T
    table = {"time": times, "push": push, "x": x, "v": v}
    how = {"start_from": {"x": [0], "v": [0]}, "variables": {"v": "v"}, "window": 6.0}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return Friction(), dl.tasks.TimeSeries(table, {"x": 0}, {"push": 0}, seed=seed, **how)


class Spins(dl.System):
    """Bloch's M_a' = B_a x M_a, with B_a = (s_a u(t), s_a w(t), offset_a) in rad/s.

    The pulse (u, w) is a sum of ten bumps over 1 ms. Each spin has its own offset and coil gain s.
    """

    variables = dl.Variables("x", "y", "z")

    def __init__(self, random: Generator) -> None:
        super().__init__(6)
        self.pulse = nn.Parameter(torch.tensor(random.normal(1000.0, 500.0, (2, 10))))
        self.register_buffer("centres", torch.linspace(5e-5, 9.5e-4, 10))
        self.register_buffer("offset", 2 * torch.pi * torch.linspace(-800.0, 800.0, 6))
        self.register_buffer("gain", torch.tensor([0.85, 1.15] * 3))

    def forward(self, t: Tensor, m: Tensor) -> Tensor:
        x, y, z = m.chunk(3, dim=-1)
        field = (self.pulse * torch.exp(-(((t - self.centres) / 7e-5) ** 2))).sum(-1)
        u, w = self.gain * field[0], self.gain * field[1]
        return torch.cat([w * z - self.offset * y, self.offset * x - u * z, u * y - w * x], dim=-1)


def spin_flip(seed: int) -> Problem:
    """Shape a radio pulse that inverts six spins, whatever their detuning and coil gain."""
    target = dl.Target(list(range(6)), -1.0, times=[1.1e-3], variable="z")
    return Spins(default_rng(seed)), dl.Trial(1.2e-3, target=target, start={"z": 1.0})


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    problem.__name__: problem
    for problem in (
        building,
        radio_filter,
        drug,
        gene_clock,
        neuron,
        enzyme,
        dead_time,
        kinase_switch,
        unknown_force,
        spin_flip,
    )
}
