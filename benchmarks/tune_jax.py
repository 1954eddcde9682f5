"""Finds each workload's fastest JAX variant by timing, and prints the table for variants.py.

From the table's present entry, it changes one setting at a time for as long as that gains.
"""

import argparse
import dataclasses
import sys

import machine

_GAIN, _CLEAR = 0.97, 0.7  # of the time: the least gain that counts, and one that needs no check


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all workloads")
    parser.add_argument("--data", metavar="DIR", help="MNIST-1D and the tanks; by default, noise")
    parser.add_argument("--rounds", type=machine.count, default=5, help="turns that each one gets")
    parser.add_argument("--members", type=machine.count, help="tune the small ones under vmap")
    options = parser.parse_args()
    machine.one_thread()
    import workloads

    for name in options.names or (workloads.SMALL if options.members else workloads.names()):
        found = fastest(name, options.data, options.rounds, options.members)
        print(f'    "{name}": {found},', flush=True)


def fastest(name: str, data: str | None, rounds: int, members: int | None = None) -> str:
    from measuring import first_update, medians, require_agreement
    from tuned_jax.update import Jax, JaxEnsemble
    from tuned_jax.variants import CHOICES, FASTEST, FASTEST_FOR_ENSEMBLES, Variant
    from workloads import Dynlearn, Workload

    best, peer = FASTEST.get(name, Variant()), Jax if members is None else JaxEnsemble
    if members is None:
        workload = Workload.load(name, options=("--model.dtype", "float64"), data=data)
    else:
        workload, best = Workload.ensemble(name, members), FASTEST_FOR_ENSEMBLES.get(name, best)
    leader, tried, before = peer(workload, best), {best}, None
    first_update(workload, leader)
    while best != before:
        before = best
        for setting, value in ((key, value) for key in CHOICES for value in CHOICES[key]):
            if (variant := dataclasses.replace(best, **{setting: value})) in tried:
                continue
            tried.add(variant)
            try:
                first_update(workload, rival := peer(workload, variant))
            except NotImplementedError:
                continue
            pair = {"leader": leader, "rival": rival}
            seconds = medians(workload, pair, rounds, turn=0.02)
            if _GAIN > seconds["rival"] / seconds["leader"] > _CLEAR:  # or noise would lead it on
                seconds = medians(workload, pair, 5 * rounds, turn=0.02)
            times = " against ".join(machine.figure(1e3 * seconds[k]) for k in ("rival", "leader"))
            print(f"{name}, {setting} = {value}: {times} ms", file=sys.stderr)
            if seconds["rival"] < _GAIN * seconds["leader"]:
                best, leader = variant, rival
    checked = workload.comparable()
    require_agreement(checked, {"fused": Dynlearn(checked, fused=True), "jax": peer(checked, best)})
    return repr(best)


if __name__ == "__main__":
    main()
