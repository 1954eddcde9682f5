"""Times one whole learning update of each workload: in dynlearn, and in JAX.

An update is the free run, the clamped run, the rule, and the optimizer's step with its constraints.
All use the experiment's grid and scheme, float64 and one thread, and must give the same numbers.
The ways are dynlearn's solvers, `fused` and `torchdiffeq`; `dynlearn fit`, with its default
logging, validation and alignment (`fit`); JAX with `diffrax`; and JAX tuned by hand, with an update
at each call (`jax`) or a hundred (`jax_many`). `fit` draws the task's trials on the clock, and so
does the plain loop that it is compared with. The clock counts only this process's time.
"""

import argparse
import importlib.util
import json
import os
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import machine
from machine import figure

if TYPE_CHECKING:
    from workloads import Contender, Workload

# The diffrax peer has no echo, relay, implicit step, or cost on a function of the state, and only
# shipped systems.
_NO_DIFFRAX = {
    "sheet_circle",
    "spring_resonance",
    "mnist1d",
    "cascaded_tanks",
    "gait",
    "stiff_kinetics",
    "own_module",
}
# Each way, and the packages that it needs.
_WAYS = {
    "fused": (),
    "fit": (),
    "torchdiffeq": (),
    "diffrax": ("jax", "diffrax"),
    "jax": ("jax",),
    "jax_many": ("jax",),
}
_PLAIN = "plain loop"
# Each ratio, and which of its values is the worst for dynlearn.
_RATIOS = {
    ("torchdiffeq", "fused"): min,
    ("diffrax", "fused"): min,
    ("jax", "fused"): min,
    ("jax_many", "fit"): min,
    ("fit", _PLAIN): max,
}
_COMPILED = ("fused", "diffrax", "jax")
_HAND_TUNED = "gate_xor"


@dataclass
class Result:
    seconds: dict[str, float]
    first: dict[str, float]
    difference: float
    random_data: bool

    def ratio(self, rival: str, ours: str) -> float | None:
        timed = {rival, ours} <= self.seconds.keys()
        return self.seconds[rival] / self.seconds[ours] if timed else None


def main() -> None:
    options = _parser().parse_args()
    pinned = machine.one_thread()
    # Only now: torch, BLAS and XLA size their thread pools when they are imported.
    import workloads
    from measuring import DisagreementError

    import dynlearn
    from dynlearn.errors import InputError, MissingDataError
    from dynlearn.runs import experiments

    warnings.simplefilter("error", dynlearn.FallbackWarning)  # or "fused" might time torchdiffeq
    asked = [way for way in _WAYS if way == "fused" or way in (options.ways or _WAYS)]
    ways, results = [way for way in asked if all(map(importlib.util.find_spec, _WAYS[way]))], {}
    with tempfile.TemporaryDirectory() as cache:
        os.environ["DYNLEARN_CACHE"] = cache  # empty, so that the first update compiles
        try:
            for name in options.names or workloads.names():
                print(f"Timing {name}", file=sys.stderr)
                results[name] = measure(name, options, ways)
        except (DisagreementError, InputError, MissingDataError) as error:
            sys.exit(str(error))
        if options.json:
            kept = {
                name: {way: s for way, s in result.seconds.items() if way in _WAYS}
                for name, result in results.items()
            }
            options.json.parent.mkdir(parents=True, exist_ok=True)
            options.json.write_text(json.dumps(kept, indent=2) + "\n")
        for way in (way for way in asked if way not in ways):
            print(f"{way} is left out: it needs dynlearn[benchmarks].")
        _show(results, experiments.PAPER, ways)
    print(machine.describe(("dynlearn", "torch", "torchdiffeq", "lightning", "jax", "diffrax")))
    print("One thread, pinned to one core." if pinned else "One thread asked for; not pinned.")


def measure(name: str, options: argparse.Namespace, ways: Sequence[str]) -> Result:
    from fitting import TURNS, time_fit
    from measuring import TURN, Rounds, first_update, require_agreement, require_same_in_one_call
    from workloads import Workload

    def load(more: Sequence[str] = ()) -> Workload:
        settings = "--model.dtype", "float64", *more
        return Workload.load(name, options.audio, options.speaker, settings, options.data)

    fits, rounds = "fit" in ways, options.rounds
    ways = [way for way in ways if way != "fit" and (way != "diffrax" or name not in _NO_DIFFRAX)]
    ways += ["C"] * (name == _HAND_TUNED)
    workload = load()
    checked = workload.comparable()
    timed = {way: _contender(way, checked) for way in ways}
    singles = {way: each for way, each in timed.items() if way != "jax_many"}
    difference, first = require_agreement(checked, singles)
    if "jax_many" in timed:
        single = _contender("fused", checked)
        difference = max(difference, require_same_in_one_call(checked, timed["jax_many"], single))
    if checked is not workload:
        timed = {way: _contender(way, workload) for way in ways}
        for way in timed.keys() - {"torchdiffeq"}:
            first_update(workload, timed[way])
    timer, seconds = Rounds(workload, timed, clock=time.process_time), {}
    if fits:  # the others have their rounds between its turns
        shares = [(k + 1) * rounds // TURNS - k * rounds // TURNS for k in range(TURNS)]
        # Each of its turns forces a step of Lightning's, so they must be long.
        found = time_fit(load, 16 * rounds * TURN, lambda turn: timer.run(shares[turn]))
        seconds = {"fit": found.fit, _PLAIN: found.plain}
        difference = max(difference, found.difference)
    else:
        timer.run(rounds)
    return Result(timer.medians() | seconds, first, difference, workload.random_data)


def _contender(way: str, workload: "Workload") -> "Contender":
    from gate_kernel import HandTuned
    from workloads import Dynlearn

    if way == "fused":
        return Dynlearn(workload, fused=True, threads=1)
    if way == "torchdiffeq":
        return Dynlearn(workload, fused=False)
    if way == "C":
        return HandTuned(workload)
    if way == "diffrax":
        from jax_update import Diffrax

        return Diffrax(workload)
    from tuned_jax.update import Jax, JaxMany

    return {"jax": Jax, "jax_many": JaxMany}[way](workload)


def _show(results: dict[str, Result], paper: Sequence[str], ways: Sequence[str]) -> None:
    def cell(value: float | None, factor: float = 1.0) -> str:
        return "" if value is None else figure(factor * value)

    ways = [shown for way in ways for shown in ((way, _PLAIN) if way == "fit" else (way,))]
    pairs = [pair for pair in _RATIOS if {*pair} <= {*ways}]
    compiled = [way for way in _COMPILED if way in ways]
    header = [
        "experiment",
        *(f"{way} (ms)" for way in ways),
        *(f"{rival} / {ours}" for rival, ours in pairs),
        *(f"first update, {way} (s)" for way in compiled),
    ]
    rows = [
        [
            name,
            *(cell(result.seconds.get(way), 1e3) for way in ways),
            *(cell(result.ratio(*pair)) for pair in pairs),
            *(f"{result.first[way]:.2f}" if way in result.first else "" for way in compiled),
        ]
        for name, result in results.items()
    ]
    groups = {"the paper's": [name for name in results if name in paper], "all": list(results)}
    for label, names in groups.items():
        ratios = [[r for name in names if (r := results[name].ratio(*pair))] for pair in pairs]
        means, worsts = [statistics.geometric_mean] * len(pairs), [_RATIOS[pair] for pair in pairs]
        for kind, summaries in (("geometric mean", means), ("worst", worsts)):
            if names:
                cells = [figure(f(r)) if r else "" for f, r in zip(summaries, ratios, strict=True)]
                title = f"**{kind}, {label} ({len(names)})**"
                rows.append([title, *[""] * len(ways), *cells, *[""] * len(compiled)])
    print(machine.table(header, rows))
    worst = max(result.difference for result in results.values())
    print(f"Costs and steps agree to {worst:.0e} of their size (a chaotic run: over its start).")
    if "fit" in ways:
        print("The worst is the least ratio, but the largest of fit to the plain loop.")
    print("A first update includes compiling, unless an earlier row had the same fused kernel.")
    if "diffrax" in ways and (lacking := [name for name in results if name in _NO_DIFFRAX]):
        print(f"The diffrax peer, and so its mean, leaves out {', '.join(lacking)}.")
    if invented := [name for name, result in results.items() if result.random_data]:
        print(f"Random features of the right shape stand in for data in {', '.join(invented)}.")
    if _HAND_TUNED in results:
        seconds = results[_HAND_TUNED].seconds
        print(
            f"\nThe limit: {_HAND_TUNED} as one hand-tuned C function takes "
            f"{figure(1e3 * seconds['C'])} ms; fused takes "
            f"{figure(seconds['fused'] / seconds['C'])} times that."
        )
    print()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="default: all experiments, and own_module"
    )
    parser.add_argument(
        "--ways", nargs="+", choices=_WAYS, help="default: all; fused is always timed"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the seconds per update")
    parser.add_argument("--audio", metavar="DIR", help="AudioMNIST; by default, random features")
    parser.add_argument("--speaker", type=int, metavar="N", help="whose recordings to use")
    parser.add_argument("--data", metavar="DIR", help="MNIST-1D and the tanks; by default, noise")
    parser.add_argument("--rounds", type=machine.count, default=5, help="turns that each one gets")
    return parser


if __name__ == "__main__":
    main()
