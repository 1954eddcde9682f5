"""`dynlearn check` and `dynlearn export`, which look at one run and need no Trainer."""

import warnings
from collections.abc import Sequence

from dynlearn.analysis import outputs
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
    parser = Parser(description="Write the parameters to .npz, or the couplings to .csv as edges.")
    parser.usage = "dynlearn export --ckpt_path FILE [options]"
    parser.epilog = "It also takes --trust, --config, and every option of dynlearn fit."
    parser.add_argument("--output", required=True, help="a .npz or .csv file")
    parser.add_argument("--member", type=int, default=0, help="which member of an ensemble")
    own, rest = parser.parse_known_args(arguments)
    outputs.export(member_of(Setup(Config.parse(rest), "export"), own.member), own.output)
    print(f"Wrote {own.output}")
    return 0


def member_of(setup: Setup, member: int) -> Trained:
    """Return one member of the checkpoint, with a warning if it had diverged."""
    trained = loading.trained(setup, member)
    if reason := setup.learner.failed.get(member):
        warnings.warn(f"Member {member} stopped early. {reason}.", stacklevel=2)
    return trained
