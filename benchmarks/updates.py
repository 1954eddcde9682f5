"""Times one whole learning update of each shipped experiment: fused, torchdiffeq and diffrax.

An update is the free run, the clamped run, the rule, and the optimizer's step with its constraints.
All use the experiment's grid and scheme, float64 and one thread, and must give the same numbers.
"""

import argparse
import importlib.util
import json
import os
import statistics
import sys
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import machine
from machine import figure

# The JAX side has no echo, relay, implicit step, or cost on a function of the state.
_NO_PEER = {
    "sheet_circle",
    "spring_resonance",
    "mnist1d",
    "cascaded_tanks",
    "gait",
    "stiff_kinetics",
}
_RIVALS = ("torchdiffeq", "diffrax")
_HAND_TUNED, _UNDER_LIGHTNING = "gate_xor", "linear_lag"


@dataclass
class Result:
    seconds: dict[str, float]
    first: dict[str, float]
    difference: float
    random_features: bool

    def ratio(self, rival: str) -> float:
        return self.seconds[rival] / self.seconds["fused"]


def main() -> None:
    options = _parser().parse_args()
    pinned = _one_thread()
    # Only now: torch, BLAS and XLA size their thread pools when they are imported.
    from measuring import DisagreementError
    from overhead import seconds_per_step

    import dynlearn
    from dynlearn.errors import InputError, MissingDataError
    from dynlearn.runs import experiments

    warnings.simplefilter("error", dynlearn.FallbackWarning)  # or "fused" might time torchdiffeq
    names, results = options.names or [n for n in experiments.names() if n not in _NO_PEER], {}
    with_jax = all(map(importlib.util.find_spec, ("jax", "diffrax"))) and _NO_PEER.isdisjoint(names)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["DYNLEARN_CACHE"] = cache  # empty, so that the first update compiles
        try:
            for name in names:
                print(f"Timing {name}", file=sys.stderr)
                results[name] = measure(name, options, with_jax)
        except (DisagreementError, InputError, MissingDataError) as error:
            sys.exit(str(error))
        if options.json:
            kept = {
                name: {way: s for way, s in result.seconds.items() if way in ("fused", *_RIVALS)}
                for name, result in results.items()
            }
            options.json.parent.mkdir(parents=True, exist_ok=True)
            options.json.write_text(json.dumps(kept, indent=2) + "\n")
        _show(results, experiments.PAPER, _RIVALS[: 1 + with_jax])
        if _UNDER_LIGHTNING in results:
            _show_lightning(seconds_per_step(_UNDER_LIGHTNING, 1000, min(options.rounds, 3)))
    print(machine.describe(("dynlearn", "torch", "torchdiffeq", "lightning", "jax", "diffrax")))
    print("One thread, pinned to one core." if pinned else "One thread asked for; not pinned.")


def measure(name: str, options: argparse.Namespace, with_jax: bool) -> Result:
    from gate_kernel import HandTuned
    from measuring import first_update, medians, require_agreement
    from workloads import Contender, Dynlearn, Workload

    def contenders(workload: Workload) -> dict[str, Contender]:
        found: dict[str, Contender] = {
            "fused": Dynlearn(workload, fused=True, threads=1),
            "torchdiffeq": Dynlearn(workload, fused=False),
        }
        if with_jax:
            from jax_update import Diffrax

            found["diffrax"] = Diffrax(workload)
        if name == _HAND_TUNED:
            found["C"] = HandTuned(workload)
        return found

    workload = Workload.load(name, options.audio, options.speaker, ("--model.dtype", "float64"))
    checked = workload.comparable()
    timed = contenders(checked)
    difference, first = require_agreement(checked, timed)
    if checked is not workload:
        timed = contenders(workload)
        for way in timed.keys() - {"torchdiffeq"}:
            first_update(workload, timed[way])
    seconds = medians(workload, timed, options.rounds)
    return Result(seconds, first, difference, workload.random_features)


def _show(results: dict[str, Result], paper: Sequence[str], rivals: Sequence[str]) -> None:
    ways, compiled = ("fused", *rivals), ("fused", *rivals[1:])
    header = [
        "experiment",
        *(f"{way} (ms)" for way in ways),
        *(f"{rival} / fused" for rival in rivals),
        *(f"first update, {way} (s)" for way in compiled),
    ]
    rows = [
        [
            name,
            *(figure(1e3 * result.seconds[way]) for way in ways),
            *(figure(result.ratio(rival)) for rival in rivals),
            *(f"{result.first[way]:.2f}" for way in compiled),
        ]
        for name, result in results.items()
    ]
    groups = {"the paper's": [name for name in results if name in paper], "all": list(results)}
    for label, names in groups.items():
        for kind, summary in (("geometric mean", statistics.geometric_mean), ("least", min)):
            if names:
                ratios = [figure(summary([results[n].ratio(r) for n in names])) for r in rivals]
                title = f"**{kind}, {label} ({len(names)})**"
                rows.append([title, *[""] * len(ways), *ratios, *[""] * len(compiled)])
    print(machine.table(header, rows))
    worst = max(result.difference for result in results.values())
    print(f"Costs and steps agree to {worst:.0e} of their size (a chaotic run: over its start).")
    print("A first update includes compiling, unless an earlier row had the same fused kernel.")
    if "diffrax" not in rivals:
        print("diffrax is left out: it needs dynlearn[benchmarks], and a peer for each name.")
    if invented := [name for name, result in results.items() if result.random_features]:
        print(f"Random features of the right shape stand in for sound in {', '.join(invented)}.")
    if _HAND_TUNED in results:
        seconds = results[_HAND_TUNED].seconds
        print(
            f"\nThe limit: {_HAND_TUNED} as one hand-tuned C function takes "
            f"{figure(1e3 * seconds['C'])} ms; fused takes "
            f"{figure(seconds['fused'] / seconds['C'])} times that."
        )
    print()


def _show_lightning(seconds: dict[str, float]) -> None:
    plain = next(iter(seconds.values()))
    rows = [[way, figure(1e3 * s), f"{1e3 * (s - plain):.3f}"] for way, s in seconds.items()]
    print(machine.table([f"{_UNDER_LIGHTNING} under Lightning", "step (ms)", "added (ms)"], rows))


def _one_thread() -> bool:
    machine.limit_threads()
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ["EQX_ON_ERROR"] = "nan"  # diffrax's run-time checks would call back into Python
    return machine.pin()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="default: all that have a JAX peer"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the seconds per update")
    parser.add_argument("--audio", metavar="DIR", help="AudioMNIST; by default, random features")
    parser.add_argument("--speaker", type=int, metavar="N", help="whose recordings to use")
    parser.add_argument("--rounds", type=machine.count, default=5, help="turns that each one gets")
    return parser


if __name__ == "__main__":
    main()
