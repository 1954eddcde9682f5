"""A two-compartment model of many subjects: its time, and its distance from SciPy's fit.

Each subject has a volume of its own, two or three doses, and uneven samples with a gap and a
replicate. All are in one long table.
"""

import argparse
import time

import machine
import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag
from scipy.optimize import least_squares

import dynlearn as dl

RATES, GUESS, VOLUME = np.array([0.25, 0.6, 0.3]), [0.4, 0.4, 0.4], 8.0


class Body(dl.System):
    def __init__(self) -> None:
        super().__init__(2)
        self.name_nodes(["blood", "tissue"])
        self.rates = torch.nn.Parameter(torch.tensor(GUESS, dtype=torch.float64))
        self.volume = torch.nn.Parameter(torch.tensor(VOLUME))
        self.learn_logarithm("rates")
        self.learn_logarithm("volume")

    def forward(self, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        out, there, back = self.rates
        flow = there * x[:, 0] - back * x[:, 1]
        return torch.stack([-out * x[:, 0] - flow, flow], -1)

    def assay(self, amount: torch.Tensor) -> torch.Tensor:
        return amount / self.volume


def levels(rates: np.ndarray, volume: float, doses: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The closed form. `doses` has a row of a time and an amount for each."""
    out, there, back = rates
    modes, vectors = np.linalg.eig([[-out - there, back], [there, -back]])
    since = np.subtract.outer(np.asarray(times), doses[:, 0])
    each = np.exp(since.clip(0)[..., None] * modes) @ (vectors[0] * np.linalg.inv(vectors)[:, 0])
    return (each * (since > 0)) @ doses[:, 1] / volume


def study(subjects: int, seed: int) -> pd.DataFrame:
    random, rows = np.random.default_rng(seed), []
    for k in range(subjects):
        doses = np.array([(at, 100.0) for at in (0.0, 4.0, 8.0)[: 2 + k % 2]])
        times = np.sort(random.uniform(0.1, 12, random.integers(5, 10)).round(2))
        times = np.append(times, [times[1], 4.0])
        values = levels(RATES, random.lognormal(2.3, 0.3), doses, times)
        values += random.normal(0, 0.2, len(times))
        values[2] = np.nan
        rows += [(f"S{k}", at, "dose", amount) for at, amount in doses]
        rows += [(f"S{k}", at, "conc", value) for at, value in zip(times, values, strict=True)]
    table = pd.DataFrame(rows, columns=["subject", "time", "variable", "value"])
    return table.sample(frac=1, random_state=seed)


def by_subject(table: pd.DataFrame) -> dict[str, list[np.ndarray]]:
    """Each subject's doses and samples, as rows of a time and a value."""
    return {
        name: [own[own.variable == kind][["time", "value"]].to_numpy() for kind in ("dose", "conc")]
        for name, own in table.dropna().groupby("subject")
    }


def residuals(subjects: dict, rates: np.ndarray, volumes: dict[str, float]) -> np.ndarray:
    return np.concatenate(
        [
            levels(rates, volumes[name], doses, samples[:, 0]) - samples[:, 1]
            for name, (doses, samples) in subjects.items()
        ]
    )


def task_of(table: object, **more: object) -> dl.tasks.TimeSeries:
    settings = {"record": "subject", "long": ["variable", "value"], "per_record": ["volume"]} | more
    ports = {"kicks": {"dose": "blood"}, "reads": ["blood"], "cost": dl.Readout("assay")}
    return dl.tasks.TimeSeries(table, {"conc": 0}, **ports, **settings)


def distance(table: pd.DataFrame, body: Body) -> float:
    """The largest relative difference of a rate or a volume from SciPy's."""
    subjects, volumes = by_subject(table), body.per_record("volume")

    def errors(logs: np.ndarray) -> np.ndarray:
        own = dict(zip(subjects, np.exp(logs[3:]), strict=True))
        return residuals(subjects, np.exp(logs[:3]), own)

    own = block_diag(*(np.ones((len(samples), 1)) for _, samples in subjects.values()))
    pattern = np.hstack([np.ones((len(own), 3)), own])  # which spares most of the differences
    first = np.log(GUESS + [VOLUME] * len(subjects))
    wanted = np.exp(least_squares(errors, first, jac_sparsity=pattern, ftol=1e-12).x)
    found = [*body.rates.tolist(), *(float(volumes[name]) for name in subjects)]
    return float(np.abs(found / wanted - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=7000)
    parser.add_argument("--search", action="store_true", help="let fit choose the rate")
    options, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    stated = {} if options.search else {"optimizer": "Adam", "lr": 0.1, "anneal": 0.5}
    for count in options.subjects:
        table, start = study(count, options.seed), time.perf_counter()
        trained = dl.fit(
            Body(),
            task_of(table),
            steps=options.steps,
            supervisor="gradient",
            progress=False,
            **stated,
        )
        seconds = time.perf_counter() - start
        rows.append([f"{count:,}", f"{seconds:.1f}", f"{distance(table, trained.system):.2%}"])
    print(machine.table(["subjects", "fit, s", "from SciPy"], rows))


if __name__ == "__main__":
    main()
