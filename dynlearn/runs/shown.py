"""What `dynlearn.fit` prints."""

import math
from collections.abc import Mapping, Sequence

from tqdm import tqdm

from dynlearn.runs.in_memory import Settings
from dynlearn.runs.search import Candidate
from dynlearn.supervisors.gradient import GradientSupervisor
from dynlearn.training import Trained
from dynlearn.training.callbacks import progress_bar
from dynlearn.training.description import as_code
from dynlearn.tuning.tabular import as_text

_ORDER = ("solver", "supervisor", "lr", "optimizer", "optimizer_args", "scales", "anneal")
_LONG = 300  # characters, beyond which a setting is not printed


class Shown:
    """`known` are the settings that the user has stated, or has been told."""

    def __init__(self, prints: bool, known: Settings, validates: bool) -> None:
        self.prints, self.known = prints, known
        self.cost = "validation cost" if validates else "cost"

    def bar(self) -> tqdm:
        return progress_bar(desc="Trial runs", unit=" runs", leave=False, disable=not self.prints)

    def say(self, text: str) -> None:
        if self.prints:
            print(text, flush=True)

    def trial_runs(self, ranked: Sequence[Candidate], left_out: Mapping[str, str]) -> None:
        rows: dict[str, list[str]] = {}
        for each in (each for each in ranked if each.rule not in left_out):
            rate = f"{each.settings.get('optimizer', 'SGD')} {each.settings['lr']:g}"
            cost = f"{each.cost:.3g}" if each.cost < math.inf else "diverged"
            rows.setdefault(each.rule, [each.rule, rate, str(each.steps), cost])
        self.say(as_text(["rule", "best rate", "updates", self.cost], rows.values()))
        for rule, reason in left_out.items():
            self.say(f" {rule} was left out. {reason}")

    def choices(self, settings: Settings) -> None:
        lines = []
        for name in (name for name in _ORDER if name in settings):
            if name not in self.known or self.known[name] != settings[name]:
                code = as_code(settings[name])
                lines += [f"{name}={code if len(code) < _LONG else f'trained.settings[{name!r}]'}"]
        if "optimizer" in self.known and "optimizer" not in settings:
            lines += ["with plain SGD"]
        if lines:
            self.say("Chose " + ",\n      ".join(lines))
        self.known = settings

    def result(self, trained: Trained, before: float, after: float, poor: bool) -> None:
        made = f"{trained.steps:,} update{'s' * (trained.steps != 1)}"
        if trained.learner.stream is not None:
            scores = ", ".join(f"{name} {value:.3g}" for name, value in trained.score().items())
            self.say(f"After {made}: {scores}.")
            return
        self.say(f"In {made}, the {self.cost} went from {before:.3g} to {after:.3g}.")
        if accuracy := trained.curve("val/accuracy")[1]:
            self.say(f"The validation accuracy went from {accuracy[0]:.3f} to {accuracy[-1]:.3f}.")
        elif poor and type(trained.learner.supervisor) is not GradientSupervisor:
            self.say(
                "If that is more than the noise of the data, try more steps. The supervisor "
                '"gradient", which is not causal, shows what the system itself can reach.'
            )
