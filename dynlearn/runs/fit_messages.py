"""What `dynlearn.fit` prints."""

import math

from tqdm import tqdm

from dynlearn.solvers import fused
from dynlearn.supervisors import HARDWARE
from dynlearn.supervisors.gradient import GradientSupervisor
from dynlearn.tasks.given import GivenTrials
from dynlearn.training import Trained
from dynlearn.training.callbacks import progress_bar
from dynlearn.training.description import as_code
from dynlearn.training.hparams import supervisor_name
from dynlearn.tuning.arguments import Settings
from dynlearn.tuning.choosing import Choice
from dynlearn.tuning.problem import POOR, Problem
from dynlearn.tuning.search import optimizer_name
from dynlearn.tuning.tabular import as_text

_ORDER = ("solver", "supervisor", "lr", "optimizer", "optimizer_args", "scales", "anneal")
_LONG = 300  # characters, beyond which a setting is not printed


class Messages:
    """Prints the trial runs, the choices and the result of one call, if `prints` is true."""

    def __init__(self, problem: Problem, prints: bool) -> None:
        self.problem, self.prints = problem, prints
        # The settings that the user has stated, or has been told.
        self._known = problem.given | {"supervisor": problem.supervisor}
        self._known["solver"] = None if problem.solver_is_chosen else problem.solver
        held_out = not isinstance(problem.task, GivenTrials) or problem.task.has_validation
        self._cost = "validation cost" if held_out else "cost"

    def say(self, text: str) -> None:
        if self.prints:
            print(text, flush=True)

    def trial_runs_bar(self) -> tqdm:
        if not self.problem.solver.fused or fused.fallback_reason(self.problem.system):
            self.say(
                "Off the fused solver, the trial runs take minutes or hours. To go without them, "
                "stop this and give a supervisor and lr."
            )
        elif self.problem.device is not None:
            self.say(
                "The trial runs can take thousands of the device's runs. To go without them, stop "
                "this and give a supervisor and lr."
            )
        return progress_bar(desc="Trial runs", unit=" runs", leave=False, disable=not self.prints)

    def trial_runs(self, choice: Choice) -> None:
        rows: dict[str, list[str]] = {}
        for each in (each for each in choice.ranked if each.rule not in choice.left_out):
            rate = f"{optimizer_name(each.settings.get('optimizer'))} {each.lr:g}"
            cost = f"{each.cost:.3g}" if each.cost < math.inf else "diverged"
            rows.setdefault(each.rule, [each.rule, rate, str(each.length), cost])
        self.say(as_text(["rule", "best rate", "updates", self._cost], rows.values()))
        for rule, reason in choice.left_out.items():
            self.say(f" {rule} was left out. {reason}")

    def choices(self, settings: Settings) -> None:
        """Print the settings that are new, as arguments that can be pasted into a call."""
        lines = []
        for name in (name for name in _ORDER if name in settings):
            if name not in self._known or self._known[name] != settings[name]:
                code = as_code(settings[name])
                lines += [f"{name}={code if len(code) < _LONG else f'trained.settings[{name!r}]'}"]
        if "optimizer" in self._known and "optimizer" not in settings:
            lines += ["with plain SGD"]
        name = supervisor_name(settings["supervisor"])
        if any(line.startswith("supervisor=") for line in lines) and name in HARDWARE:
            self.say(f"On hardware, the {name} rule {HARDWARE[name]}.")
        if lines:
            self.say("Chose " + ",\n      ".join(lines))
        self._known = settings

    def result(self, trained: Trained, after: float, ran_to_end: bool) -> None:
        made = f"{trained.steps:,} update{'s' * (trained.steps != 1)}"
        if self.problem.is_stream:
            scores = ", ".join(f"{name} {value:.3g}" for name, value in trained.score().items())
            self.say(f"After {made}: {scores}.")
            return
        before = self.problem.untrained.cost
        self.say(f"In {made}, the {self._cost} went from {before:.3g} to {after:.3g}.")
        poor = ran_to_end and after > POOR * before
        if accuracy := trained.curve("val/accuracy")[1]:
            self.say(f"The validation accuracy went from {accuracy[0]:.3f} to {accuracy[-1]:.3f}.")
        elif poor and type(trained.learner.supervisor) is not GradientSupervisor:
            self.say(
                "If that is more than the noise of the data, try more steps. The supervisor "
                '"gradient", which is not causal, shows what the system itself can reach.'
            )
