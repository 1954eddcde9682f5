"""Train a circuit inside ngspice, whose diodes are not those of dynlearn's model of it."""

import re
import subprocess

import numpy as np
import torch

import dynlearn as dl

OHMS = 1e4  # what a conductance of 1 in the model stands for
LAYERS, DIODES = [4, 4, 2], [(4, None), (None, 5), (6, None), (None, 7)]


class Ngspice:
    """The circuit at rest, with small Schottky diodes. They conduct from about 0.2 V."""

    can_hold = True

    def set_parameters(self, parameters: dict[str, np.ndarray]) -> None:
        self._lines = ["* the circuit", ".model schottky D(is=1e-7 n=1.05 rs=2)"]
        for k, ends in enumerate(DIODES):
            anode, cathode = ("0" if node is None else f"n{node}" for node in ends)
            self._lines.append(f"D{k} {anode} {cathode} schottky")
        first = np.cumsum([0, *LAYERS])
        for k in range(len(LAYERS) - 1):
            for (above, below), g in np.ndenumerate(parameters[f"conductance.{k}"]):
                a, b = first[k + 1] + above, first[k] + below
                self._lines.append(f"R{a}_{b} n{a} n{b} {OHMS / g}")

    def run(
        self,
        times: np.ndarray,
        start: np.ndarray,
        forces: dict[int, np.ndarray],
        holds: dict[int, np.ndarray],
    ) -> np.ndarray:
        lines = [f"V{node} n{node} 0 {volts[0]}" for node, volts in holds.items()]
        lines += [f"I{node} 0 n{node} {amperes[0] / OHMS}" for node, amperes in forces.items()]
        netlist = "\n".join([*self._lines, *lines, ".options reltol=1e-6", ".op", ".end"])
        printed = subprocess.check_output(["ngspice", "-b"], input=netlist, text=True, timeout=60)
        volts = dict(re.findall(r"(?m)^\s*n(\d+)\s+(\S+)$", printed))
        return np.array([[float(volts[str(node)]) for node in range(len(start))]])


def main(steps: int = 100) -> dict[str, float]:
    # The difference of the two outputs is to be |x| / 4. The inputs are x, -x and two biases.
    x = torch.tensor([[-2.0], [-1.0], [0.0], [1.0], [2.0]])
    inputs = dl.Hold([0, 1, 2, 3], torch.cat([x, -x, 0 * x + 2, 0 * x - 2], 1))
    trial = dl.SteadyTrial([inputs], dl.Target([8, 9], x.abs() / 4, cost=dl.Difference()))
    circuit = dl.Circuit(layers=LAYERS, elements=[dl.Diode(DIODES)], seed=0)
    device, costs = Ngspice(), {}
    for name, on, count in (("in simulation", None, 1000), ("on the device", device, steps)):
        rule = dl.ForwardSupervisor(eta=0.01, device=on)
        settings = {"optimizer": "Adam", "lr": 0.005, "anneal": 0.5, "progress": False}
        circuit = dl.fit(circuit, trial, steps=count, supervisor=rule, **settings).system
        costs[name] = float(dl.measure(device, circuit, trial).cost)
        print(f"trained {name}: the cost in ngspice is {costs[name]:.1e}")
    return costs


if __name__ == "__main__":
    main()
