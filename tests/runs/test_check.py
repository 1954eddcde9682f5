"""`dynlearn check`: each finding comes up where it is deserved, and not on a sound set-up."""

import re
from pathlib import Path

import pytest
from commands import attempt, config, elsewhere, fit, part  # noqa: F401
from many import MINE

ODD = """
class Odd(dynlearn.System):
    '''The input 0 drives the output 3 by way of 1. Node 2 only listens, and `spare` is unused.'''

    def __init__(self, branches: bool = False):
        super().__init__(4)
        self.branches = branches
        sizes = {"chain": 0.5, "back": 0.1, "listener": 0.5, "spare": 1, "off": 0, "behind": 1}
        for name, size in {**sizes, "fixed": 1}.items():
            setattr(self, name, torch.nn.Parameter(torch.tensor([float(size)]), name != "fixed"))

    def forward(self, t, x):
        if self.branches and x.sum() > 1e9:
            return -x
        a, b, _, d = x.split(1, -1)
        out = (self.chain + self.off * self.behind) * b
        return torch.cat([0 * a, self.fixed * a + self.back * d, self.listener * a, out], -1) - x


class Upstream(dynlearn.System):
    '''`first` shapes the output, but a nudge, which only comes back to node 2, never meets it.'''

    def __init__(self):
        super().__init__(4)
        self.first = torch.nn.Parameter(torch.ones(1))
        self.back = torch.nn.Parameter(torch.ones(1))

    def forward(self, t, x):
        a, b, c, d = x.split(1, -1)
        return torch.cat([0 * a, self.first * a, self.back * d, b + 0.1 * c], -1) - x


class Reversed(dynlearn.ForwardSupervisor):
    def contrast(self, system, trial, solver):
        found = super().contrast(system, trial, solver)
        return dynlearn.Contrast({name: -dw for name, dw in found.update.items()}, found.cost)


class Bench:
    can_hold = False

    def set_parameters(self, parameters):
        raise AssertionError("The device was touched.")

    def run(self, times, start, forces, holds):
        raise AssertionError("The device was run.")
"""
# A handful of steps on torchdiffeq takes less time than compiling them.
SLOW = "--model.solver.fused false"
RECIPROCAL = part("dynlearn.Linear", nodes=4, topology=part("dynlearn.Dense", reciprocal=True))


class Report:
    def __init__(self, options=SLOW, **settings):
        Path("mine.py").write_text(MINE + ODD)
        self.code, self.text, err = attempt(f"check --config {config(**settings)} {options}")
        self.findings = re.findall(r"^(\w+) +([a-z ]+): +(.*)$", self.text, re.MULTILINE)
        assert self.findings, err

    def on(self, topic):
        return [(level, text) for level, own, text in self.findings if own == topic]

    def only(self, topic):
        (found,) = self.on(topic)
        return found


def test_a_sound_set_up_gets_no_warning():
    report = Report("", system=RECIPROCAL)
    assert report.code == 0
    levels = {(topic, level) for level, topic, _ in report.findings}
    fine = {(topic, "ok") for topic in ("audit", "solver", "step", "eta", "alignment", "update")}
    notes = "reciprocity", "damping", "depth", "rules", "try"
    assert levels == fine | {(topic, "note") for topic in notes}
    groups = [text.split(":")[0] for _, text in report.on("alignment")]
    assert groups == ["all", "weight", "weight/output", "weight/hidden"]
    assert not Path("runs").exists()


def test_a_coarse_step_is_flagged():
    level, text = Report(f"{SLOW} --model.solver.dt 0.5").only("step")
    assert level == "warning"
    assert "Lower dt" in text


def test_a_run_that_diverges_fails():
    report = Report(f"{SLOW} --model.system.weight 1.0e+30")
    assert (report.code, report.only("run")[0]) == (1, "FAIL")


@pytest.mark.parametrize(
    ("eta", "advice"), [(30.0, "lower it"), (1e-15, "raise it"), (1e-30, "raise eta")]
)
def test_an_eta_outside_the_linear_range_is_flagged_with_the_way_to_go(eta, advice):
    system = part("dynlearn.LIF", nodes=4, weight={"mean": 0.0, "std": 2.0})
    level, text = Report(f"{SLOW} --model.supervisor.eta {eta}", system=system).only("eta")
    assert level == "warning"
    assert advice in text


@pytest.mark.parametrize("name", ["Uphill", "Reversed"])
def test_a_users_supervisor_that_points_uphill_is_flagged_in_every_group(name):
    found = Report(system=RECIPROCAL, supervisor=part(f"mine.{name}")).on("alignment")
    assert [level for level, _ in found] == ["warning"] * 4
    assert all("cosine -" in text for _, text in found)


def test_each_idle_parameter_gets_its_own_reason():
    found = Report(system=part("mine.Odd")).on("no update")
    assert found == [
        (
            "warning",
            "1 of listener's 1 entries do not affect the cost on this trial: their nodes are "
            "silent or cut off.",
        ),
        ("warning", "1 of spare's 1 entries do not enter the field."),
        ("note", "1 of behind's 1 entries have no effect while other parameters are zero."),
        ("note", "fixed is frozen."),
    ]


def test_what_a_nudge_cannot_reach_is_flagged_and_the_gradient_reaches_it():
    level, text = Report(system=part("mine.Upstream")).only("no update")
    assert level == "warning"
    assert "first's 1 entries are out of the supervisor's reach" in text
    assert not Report(f"{SLOW} --supervisor gradient", system=part("mine.Upstream")).on("no update")


@pytest.mark.parametrize(
    ("options", "finding"),
    [
        ("--data.force null", "3 of weight's 16 entries act only on held nodes"),
        ("--model.freeze_hidden true", "9 of weight's 16 entries are frozen"),
        ("--model.system.weight 0.1 --model.system.bounds '{weight: [0, 0.1]}'", "against a bound"),
    ],
)
def test_entries_that_are_meant_to_rest_are_only_noted(options, finding):
    level, text = Report(f"{SLOW} {options}").only("no update")
    assert level == "note"
    assert finding in text


def test_a_network_that_cannot_learn_at_all_fails():
    report = Report(f"{SLOW} --data.force 0.0")
    assert (report.code, report.only("update")[0]) == (1, "FAIL")


def test_the_solver_in_use_is_named_with_the_reason():
    level, text = Report().only("solver")
    assert level == "note"
    assert "fused: true" in text
    level, text = Report("", system=part("mine.Odd", branches=True)).only("solver")
    assert level == "warning"
    assert "not the fused solver: " in text


@pytest.mark.parametrize(("eta", "level"), [(1e-6, "warning"), (0.5, "ok")])
def test_noise_that_drowns_the_nudge_is_flagged(eta, level):
    noise = [part("dynlearn.MeasurementNoise", size=0.001)]
    report = Report(f"{SLOW} --model.supervisor.eta {eta}", imperfections=noise)
    assert report.only("flaws")[0] == level


def test_a_device_is_not_run():
    report = Report(supervisor=part("dynlearn.ForwardSupervisor", device=part("mine.Bench")))
    assert (report.code, report.only("device")[0]) == (0, "note")


def test_a_checkpoint_is_checked_at_its_trained_parameters():
    checkpoint = fit(f"--config {config()} --model.lr 1")
    before, after = Report(""), Report(f"--ckpt_path {checkpoint}")
    assert after.code == 0
    assert after.on("alignment") != before.on("alignment")


def test_fit_says_once_that_a_rule_keeps_opposing_the_gradient():
    Path("mine.py").write_text(MINE + ODD)
    line = "fit --config {} --trainer.max_steps 30"
    said = [
        attempt(line.format(config(supervisor=part(kind), align_every=1, lr=1e-3))).err
        for kind in ("mine.Reversed", "dynlearn.ForwardSupervisor")
    ]
    assert [text.count("has opposed the gradient") for text in said] == [1, 0]


@pytest.mark.parametrize(
    ("system", "signs", "rule"),
    [
        (RECIPROCAL, ("Reciprocal", "Well damped", "1 hop "), "forward"),
        (
            part("dynlearn.Springs", nodes=4, anchor=4.0, damping=0.2),
            ("Reciprocal", "rings", "1 hop "),
            "echo",
        ),
        (part("dynlearn.Layered", sizes=[1, 3, 1]), ("Directed", "Well damped", "1 hop "), "trace"),
        (
            part("dynlearn.Layered", sizes=[1, 3, 3, 3, 1]),
            ("Directed", "Well damped", "3 hops"),
            "relay",
        ),
    ],
)
def test_the_simplest_rule_that_suits_the_system_is_recommended(system, signs, rule):
    layered = "Layered" in system["class_path"]
    report = Report(SLOW + " --supervisor gradient" * layered, system=system)
    for topic, sign in zip(("reciprocity", "damping", "depth"), signs, strict=True):
        assert sign in report.only(topic)[1]
    listed = [text.split(" run")[0] for _, text in report.on("rules")]
    assert listed == ["forward, 2", "echo, 3", "trace, 1", "relay, 1", "perturbation, 2"]
    options = report.only("try")[1].split(". ")[0]
    assert options.split()[:2] == ["--supervisor", rule]
    assert attempt(f"fit --config small.yaml {SLOW} {options} --trainer.max_steps 1").code == 0
