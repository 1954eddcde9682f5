"""`dynlearn check` and `dynlearn export`, which look at one run and need no Trainer."""

import warnings
from collections.abc import Sequence

from dynlearn.cli.printing import print_table
from dynlearn.runs import Config, loading
from dynlearn.runs.building import Setup
from dynlearn.runs.messages import Parser
from dynlearn.training import Trained


def check(arguments: Sequence[str]) -> int:
    """Print the findings. The status is 1 if something fails; warnings alone leave it at 0."""
    failed = False
    for finding in loading.check(Config.parse(arguments)):
        print(finding)
        failed |= finding.level == "FAIL"
    return int(failed)


def export(arguments: Sequence[str]) -> int:
    parser = Parser(
        description="Write the parameters to .npz, a table to .csv, or a netlist to .cir."
    )
    parser.usage = "dynlearn export --ckpt_path FILE [options]"
    parser.epilog = "It also takes --trust, --config, and every option of dynlearn fit."
    parser.add_argument("--output", required=True, help="a .npz, .csv or .cir file")
    parser.add_argument("--series", help="round the resistors to a series, such as E96")
    parser.add_argument("--impedance", type=float, default=1.0, help="multiplies every resistance")
    parser.add_argument("--member", type=int, default=0, help="which member of an ensemble")
    own, rest = parser.parse_known_args(arguments)
    trained = member_of(Setup(Config.parse(rest), "export"), own.member)
    exported = trained.export(own.output, series=own.series, impedance=own.impedance)
    if exported.score and exported.unrounded:
        rows = [[n, f"{exported.unrounded[n]:.4g}", f"{v:.4g}"] for n, v in exported.score.items()]
        print_table(["metric", "as trained", "rounded"], rows)
    print(f"Wrote {own.output}")
    return 0


def member_of(setup: Setup, member: int) -> Trained:
    """Return one member of the checkpoint, with a warning if it had diverged."""
    trained = loading.trained(setup, member)
    if reason := setup.learner.failed.get(member):
        warnings.warn(f"Member {member} stopped early. {reason}.", stacklevel=2)
    return trained
