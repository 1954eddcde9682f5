"""Learning while running: at what speed it breaks down, and how time and memory grow.

`speed` trains `drifting_lag` over a range of learning rates, for each rule and several stretches.
`growth` times `dynlearn fit` for a run and for one ten times as long, each in a fresh process.
`steps` compares the time of a step on the stream with that on trials as long as its stretches.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import machine
from machine import figure, table

RULES = {"relay": "#0072b2", "trace": "#009e73", "forward": "#d55e00"}
STRETCHES = {1.0: "-", 4.0: "--", 12.0: ":"}
RATES = (0.1, 0.3, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0)
SEEDS = (200, 201, 202)
_DURATION, _DT = 1885.0, 0.04  # of drifting_lag
_LONG_STRETCH = 250  # steps
_STRETCHES = ["--data.stretch", str(_LONG_STRETCH * _DT)]
Row = dict[str, Any]


def speed(options: argparse.Namespace) -> str:
    import dynlearn
    from dynlearn._files import write_json

    warnings.simplefilter("ignore", dynlearn.LearningSpeedWarning)
    rows, lines = [], []
    for rule in RULES:
        for stretch in STRETCHES:
            own = []
            for lr in RATES:
                print(f"{rule}, stretch {stretch:g}, lr {lr:g}", file=sys.stderr)
                own.append(_trained(rule, stretch, lr))
                if own[-1]["diverged"] == len(SEEDS):
                    break
            best = min(own, key=lambda row: (row["diverged"], row["error"]))
            broken = next((row for row in own if row["diverged"]), None)
            cells = [f"{best['lr']:g}", *(figure(best[k]) for k in ("speed", "error", "frozen"))]
            cells += [f"{broken['lr']:g}", figure(broken["warned"])] if broken else ["", ""]
            lines.append([rule, f"{stretch:g}", *cells])
            rows += own
    write_json(options.out / "learning_speed.json", rows)
    _draw(rows, options.out / "learning_speed.png")
    header = ["rule", "stretch", "best lr", "its speed", "error", "frozen error"]
    return table([*header, "lr that diverges", "least speed before it does"], lines)


def _trained(rule: str, stretch: float, lr: float) -> Row:
    """Medians over the seeds. `warned` is the least speed that a diverging run had shown."""
    import dynlearn
    from dynlearn.runs import Config
    from dynlearn.runs.building import Setup

    found, warned = [], []
    for seed in SEEDS:
        settings = {"seed_everything": seed, "data.stretch": stretch}
        learner = Setup(Config("drifting_lag", settings, rule)).learner
        run, optimizer = learner.stream, dynlearn.ContrastiveOptimizer(learner.system, lr)
        assert run is not None
        try:
            while run.run.time < _DURATION:
                optimizer.zero_grad()
                optimizer.accumulate(run.advance())
                run.confirm()
                optimizer.step()
            found.append(run.scores[0].scores())
        except (dynlearn.DivergenceError, dynlearn.InputError):  # or the relay has lost stability
            found.append({"learning_speed": run.scores[0].largest_speed})
        if not found[-1].get("error", math.inf) < 1:  # worse than no output at all
            found[-1] |= {"error": math.inf, "frozen_error": math.inf}
            warned.append(found[-1]["learning_speed"])
    names = {"error": "error", "frozen": "frozen_error", "speed": "learning_speed"}
    row: Row = {"rule": rule, "stretch": stretch, "lr": lr, "diverged": len(warned)}
    row |= {key: statistics.median(each[name] for each in found) for key, name in names.items()}
    return row | {"warned": min(warned, default=math.nan)}


def _draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(10, 3.4), layout="constrained")
    panels = picture.subplots(1, len(RULES), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (rule, colour) in zip(panels, RULES.items(), strict=True):
        axes.axvspan(1, 1e3, color="#f0f0f0", label="warned of")
        for stretch, style in STRETCHES.items():
            own = [row for row in rows if (row["rule"], row["stretch"]) == (rule, stretch)]
            sound = [row for row in own if not row["diverged"]]
            x, y = ([row[key] for row in sound] for key in ("speed", "error"))
            axes.plot(x, y, style, color=colour, marker=".", label=f"stretch {stretch:g}")
            lost = [min(row["warned"], 20) for row in own if row["diverged"]]
            axes.plot(lost, [1] * len(lost), "x", color="#222222", label="diverged")
        axes.set(title=rule, xlabel="learning speed", xscale="log", yscale="log", xlim=(0.01, 25))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("error")
    handles, labels = panels[0].get_legend_handles_labels()
    shown = dict(zip(labels, handles, strict=True))
    picture.legend(shown.values(), shown, loc="outside upper center", ncols=5, frameon=False)
    picture.savefig(path, dpi=110)


def growth(options: argparse.Namespace) -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        cases = {f"{rule}, formulas": ["--supervisor", rule] for rule in RULES}
        cases["relay, a table"] = ["--config", _table_config(Path(folder), options.steps)]
        for label, arguments in cases.items():
            print(label, file=sys.stderr)
            lengths = _LONG_STRETCH, options.steps // 10, options.steps  # the first one compiles
            _, short, long = (_fit([*arguments, *_STRETCHES], n, folder) for n in lengths)
            for before, after in zip(short, long, strict=True):
                label += f"|{figure(before)}|{figure(after)}|{after / before:.2f}"
            rows.append(label.split("|"))
    sizes = f"{options.steps // 10:,} steps", f"{options.steps:,} steps"
    header = [f"{size} ({unit})" for unit in ("s", "MB") for size in sizes]
    return table(["run", *header[:2], "ratio", *header[2:], "ratio"], rows)


def steps(options: argparse.Namespace) -> str:
    """Each time is a difference between two lengths of run, which leaves out the start."""
    rows, lengths = [], (options.steps // 100, options.steps // 10)
    with tempfile.TemporaryDirectory() as folder:
        task = {"force": 5.0, "lag": 0.55, "duration": _LONG_STRETCH * _DT}
        data = {"class_path": "dynlearn.tasks.Tracking", "init_args": task}
        (trials := Path(folder, "trials.yaml")).write_text(json.dumps({"data": data}))
        for rule in RULES:
            each = []
            for kind in (_STRETCHES, ["--config", str(trials)]):
                arguments = ["--supervisor", rule, *kind]
                _, short, long = (_fit(arguments, n, folder)[0] for n in (lengths[0], *lengths))
                each.append(1e6 * (long - short) / (lengths[1] - lengths[0]))
            rows.append([rule, *map(figure, (*each, each[0] / each[1]))])
    return table(["rule", "stream (µs)", "trials (µs)", "ratio"], rows)


def _table_config(folder: Path, steps: int) -> str:
    """A table with a row for each step, and a config that puts it in the place of the formulas."""
    with (file := folder / "long.csv").open("w") as text:
        text.write("time,force,wanted\n")
        for t in (k * _DT for k in range(steps + 2)):
            lag = 0.55 + 0.25 * math.sin(0.01 * t)
            text.write(f"{t:.2f},{5 * math.sin(t):.5f},{math.sin(t - lag):.5f}\n")
    task = {"file": str(file), "forces": {"force": 0}, "targets": {"wanted": 9}}
    data = {"class_path": "dynlearn.tasks.TableStream", "init_args": task}
    (config := folder / "table.yaml").write_text(json.dumps({"data": data}))
    return str(config)


def _fit(arguments: list[str], steps: int, folder: str) -> tuple[float, float]:
    """The seconds of the training alone, and the process's peak memory in MB."""
    path = Path(folder, "seconds")
    watch = {"class_path": "stopwatch.Stopwatch", "init_args": {"path": str(path)}}
    command = [sys.executable, "-m", "dynlearn", "fit", "--config", "drifting_lag", *arguments]
    command += ["--model.lr", "0.3"]
    command += ["--trainer.max_steps", str(steps // _LONG_STRETCH)]
    command += ["--trainer.default_root_dir", folder, "--trainer.callbacks", json.dumps([watch])]
    folders = filter(None, [str(Path(__file__).resolve().parent), os.environ.get("PYTHONPATH")])
    with Path(folder, "log").open("w+") as log:
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(folders)}
        child = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{Path(log.name).read_text()}")
    return float(path.read_text()), usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


# In this order, since a child's peak of memory starts at its parent's.
_PARTS = {"growth": growth, "steps": steps, "speed": speed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(_PARTS)}")
    parser.add_argument("--steps", type=machine.count, default=10**7, help="of the longer run")
    parser.add_argument("--out", type=Path, default=Path("results/streams"))
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in _PARTS]:
        parser.error(f"there is no part {unknown[0]}; choose from {', '.join(_PARTS)}")
    machine.limit_threads()
    for name in (name for name in _PARTS if name in (options.parts or _PARTS)):
        print(f"## {name.capitalize()}\n\n{_PARTS[name](options)}", flush=True)
    print(machine.describe(("dynlearn", "torch", "lightning")))


if __name__ == "__main__":
    main()
