"""Times one update of an ensemble on each small workload: in dynlearn, and in JAX under `vmap`.

Both use float64 and one thread, and must give the same numbers for every member. The JAX version
is tuned for the ensemble, by `tune_jax.py --members 64`.
"""

import argparse
import statistics
import time
import warnings

import machine
from machine import figure


def measure(name: str, members: int, rounds: int) -> tuple[float, float, float]:
    """Seconds for an update of one system, of the ensemble, and of the ensemble in JAX."""
    from measuring import Rounds, require_agreement
    from tuned_jax.update import JaxEnsemble
    from workloads import Dynlearn, Workload

    many = Workload.ensemble(name, members)
    pair = {"fused": Dynlearn(many, fused=True, threads=1), "jax": JaxEnsemble(many)}
    require_agreement(many, pair)
    one = Dynlearn(Workload.load(name, options=("--model.dtype", "float64")), threads=1)
    (timer := Rounds(many, {"one": one, **pair}, clock=time.process_time)).run(rounds)
    seconds = timer.medians()
    return seconds["one"], seconds["fused"], seconds["jax"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all small workloads")
    parser.add_argument("--members", type=machine.count, default=64)
    parser.add_argument("--rounds", type=machine.count, default=5, help="turns that each one gets")
    options = parser.parse_args()
    machine.one_thread()
    from workloads import SMALL

    import dynlearn

    if unknown := set(options.names) - {*SMALL}:
        parser.error(f"{unknown.pop()!r} is none of {', '.join(SMALL)}")
    warnings.simplefilter("error", dynlearn.FallbackWarning)
    found = {n: measure(n, options.members, options.rounds) for n in options.names or SMALL}
    rows = [
        [name, *(figure(1e3 * s) for s in (one, ours, jax)), figure(jax / ours)]
        for name, (one, ours, jax) in found.items()
    ]
    mean = statistics.geometric_mean(jax / ours for _, ours, jax in found.values())
    rows.append(["**geometric mean**", "", "", "", figure(mean)])
    header = ["workload", "one system (ms)", "ensemble (ms)", "JAX (ms)", "JAX / ensemble"]
    print(machine.table(header, rows))
    print(machine.describe(("dynlearn", "torch", "jax")))


if __name__ == "__main__":
    main()
