"""`check`: each finding comes up where it is deserved, and not on a sound set-up."""

import re
from pathlib import Path

import pytest
import torch
from commands import attempt, config, elsewhere, fit, part  # noqa: F401
from own_systems import SOLVER, TRIAL, Decay, network, reused_network, values

import dynlearn as dl
from dynlearn.runs.building import Setup
from dynlearn.tuning.findings import Finding, Findings

# For a system that no other test compiles, a few steps on torchdiffeq take less time.
EAGER = dl.Solver("heun", 0.25)
SHORT = dl.Trial(1.0, [dl.Force(0, dl.Sine(5.0))], dl.Target(3, dl.Sine(phase=-0.5)))
RECIPROCAL = part("dynlearn.Linear", nodes=4, topology=part("dynlearn.Dense", reciprocal=True))


class Odd(dl.System):
    """The input 0 drives the output 3 by way of 1. Node 2 only listens, and `spare` is unused."""

    def __init__(self):
        super().__init__(4)
        sizes = {"chain": 0.5, "back": 0.1, "listener": 0.5, "spare": 1, "off": 0, "behind": 1}
        for name, size in {**sizes, "fixed": 1}.items():
            value = torch.tensor([size], dtype=torch.float64)
            setattr(self, name, torch.nn.Parameter(value, name != "fixed"))

    def forward(self, t, x):
        a, b, _, d = x.split(1, -1)
        out = (self.chain + self.off * self.behind) * b
        return torch.cat([0 * a, self.fixed * a + self.back * d, self.listener * a, out], -1) - x


class Upstream(dl.System):
    """`first` shapes the output, but a nudge, which only comes back to node 2, never meets it."""

    def __init__(self):
        super().__init__(4)
        self.first = torch.nn.Parameter(torch.ones(1, dtype=torch.float64))
        self.back = torch.nn.Parameter(torch.ones(1, dtype=torch.float64))

    def forward(self, t, x):
        a, b, c, d = x.split(1, -1)
        return torch.cat([0 * a, self.first * a, self.back * d, b + 0.1 * c], -1) - x


class Reversed(dl.ForwardSupervisor):
    def contrast(self, system, trial, solver):
        found = super().contrast(system, trial, solver)
        return dl.Contrast({name: -dw for name, dw in found.update.items()}, found.cost)


def check(system=None, trial=TRIAL, solver=SOLVER, eta=1e-3, **settings):
    settings.setdefault("supervisor", dl.ForwardSupervisor(eta))
    return dl.check(network() if system is None else system, trial, solver=solver, **settings)


def on(topic, findings):
    return [(level, text) for level, own, text in findings if own == topic]


def only(topic, findings):
    (found,) = on(topic, findings)
    return found


def printed(options, code=0):
    """The findings that the command prints."""
    result = attempt(f"check {options}")
    assert result.code == code, result.err
    return re.findall(r"^(\w+) +([a-z ]+): +(.*)$", result.out, re.MULTILINE)


@pytest.mark.slow
def test_unaided_it_names_its_settings_advises_in_python_and_changes_nothing():
    found = dl.check(system := network(), TRIAL)
    assert re.match(r"dl.ForwardSupervisor\(.*\) on dl.Solver\(", only("settings", found)[1])
    assert only("try", found)[1].startswith('supervisor="')
    assert [only(topic, found)[0] for topic in ("audit", "solver", "step", "eta")] == ["ok"] * 4
    assert not found.failed and values(system).equal(values(network()))


@pytest.mark.slow
def test_a_task_is_left_free_for_a_system_of_another_size():
    check(trial=(task := dl.tasks.Tracking(force=1.0, seed=0)), lr=None)
    assert task.nodes is None


def test_a_coarse_step_is_flagged():
    level, text = only("step", check(solver=dl.Solver("rk4", 1.5, fused=True)))
    assert level == "warning" and "Lower dt" in text


def test_a_dose_that_both_the_step_and_its_half_miss_is_flagged():
    def dose(t):  # a formula does not tell the grid where it is
        return 10 * torch.exp(-(((t - 3.02) / 0.003) ** 2))

    level, text = only("step", check(trial=TRIAL.replace(inputs=[dl.Force(0, dose)], start=0.5)))
    assert level == "warning" and "The grid misses 100%" in text


@pytest.mark.parametrize("solver", [SOLVER, None])
def test_a_run_that_diverges_fails(solver):
    (system := network()).weight.data.fill_(1e30)
    found = check(system, solver=solver)
    assert found.failed and only("run", found)[0] == "FAIL"


@pytest.mark.parametrize(
    ("eta", "advice"), [(10.0, "lower it"), (1e-15, "raise it"), (1e-30, "raise eta")]
)
def test_an_eta_outside_the_linear_range_is_flagged_with_the_way_to_go(eta, advice):
    system = dl.LIF(4, weight=dl.Normal(0.0, 2.0), seed=0) if eta > 1 else network()
    own = {"trial": SHORT, "solver": EAGER} if eta > 1 else {"trial": TRIAL.replace(start=0.5)}
    level, text = only("eta", check(system, eta=eta, **own))
    assert level == "warning" and advice in text


def test_a_users_supervisor_that_points_uphill_is_flagged_in_every_group():
    system = dl.Linear(4, topology=dl.Dense(reciprocal=True), seed=0)
    found = on("alignment", check(system, SHORT, EAGER, supervisor=Reversed()))
    assert [level for level, _ in found] == ["warning"] * 4
    assert all("cosine -" in text for _, text in found)


def test_each_idle_parameter_gets_its_own_reason():
    assert on("no update", check(Odd(), SHORT, EAGER)) == [
        (
            "warning",
            "1 of listener's 1 entries do not affect the cost on this trial: their nodes are "
            "silent or cut off.",
        ),
        ("warning", "1 of spare's 1 entries do not enter the field."),
        ("note", "1 of behind's 1 entries have no effect while other parameters are zero."),
        ("note", "fixed is frozen."),
    ]


@pytest.mark.slow
def test_what_a_nudge_cannot_reach_is_flagged_and_the_gradient_reaches_it():
    level, text = only("no update", check(Upstream(), SHORT, EAGER))
    assert level == "warning" and "first's 1 entries are out of the supervisor's reach" in text
    assert not on("no update", check(Upstream(), SHORT, EAGER, supervisor="gradient"))


def test_entries_that_are_meant_to_rest_are_only_noted():
    (bounded := dl.Linear(3, weight=0.1)).constrain("weight", lower=0.0, upper=0.1)
    held = SHORT.replace(inputs=[dl.Hold(0, dl.Sine())], target=dl.Target(2, 1.0))
    for found, reason in (
        (check(freeze_hidden=True), "4 of weight's 9 entries are frozen"),
        (check(bounded), "against a bound"),
        (check(trial=held, solver=EAGER), "2 of weight's 9 entries act only on held nodes"),
    ):
        level, text = only("no update", found)
        assert level == "note" and reason in text


def test_a_network_that_cannot_learn_at_all_fails():
    found = check(trial=TRIAL.replace(inputs=[dl.Force(0, dl.Sine(0.0))]))
    assert found.failed and only("update", found)[0] == "FAIL"


def test_a_system_that_cannot_be_compiled_is_flagged_with_the_reason():
    class Branches(Decay):
        def forward(self, t, x):
            return -x if x.sum() > 1e9 else super().forward(t, x)

    found = check(Branches(), dl.Trial(0.3, target=dl.Target(0, 1.0), start=0.5))
    level, text = only("solver", found)
    assert level == "warning" and "not the fused solver: " in text


@pytest.mark.slow
@pytest.mark.parametrize(("eta", "level"), [(1e-6, "warning"), (0.5, "ok")])
def test_noise_that_drowns_the_nudge_is_flagged(eta, level):
    noisy = dl.imperfect(dl.Linear(4, seed=0), [dl.MeasurementNoise(0.001)], seed=0)
    assert only("flaws", check(noisy, SHORT, EAGER, eta))[0] == level


def test_a_device_is_not_run():
    class Untouched:
        can_hold = False

        def set_parameters(self, parameters):
            raise AssertionError("The device was touched.")

        def run(self, times, start, forces, holds):
            raise AssertionError("The device was run.")

    found = check(supervisor=dl.ForwardSupervisor(device=Untouched()))
    assert not found.failed and only("device", found)[0] == "note"


@pytest.mark.slow
def test_a_logarithm_is_called_by_its_plain_name():
    (system := Decay(1e6, 1e6)).learn_logarithm("rate")
    trial, solver = dl.Trial(1e-6, target=dl.Target(0, 2.0)), dl.Solver("heun", 2e-7)
    found = str(dl.check(system, trial, solver=solver))
    assert "cannot be used" not in found
    assert "rate: cosine" in found and "parametrizations" not in found


@pytest.mark.slow
def test_a_rule_that_cannot_take_the_system_is_passed_over():
    (system := Decay()).learn_start()
    found = dl.check(system, dl.Trial(1.0, target=dl.Target(0, [1.0], times=[1.0])), solver=EAGER)
    assert "forward cannot be used" in str(found) and not found.failed


def test_findings_print_as_a_table_in_which_text_stays_text():
    found = Findings([Finding("ok", "step", "[bold]<b>x</b> :smile:"), Finding("FAIL", "run", "y")])
    assert [line.split() for line in str(found).splitlines()] == [
        ["level", "topic", "text"],
        ["ok", "step", "[bold]<b>x</b>", ":smile:"],
        ["FAIL", "run", "y"],
    ]
    assert "&lt;b&gt;x" in found._repr_html_() and found._repr_html_().count("<tr>") == 3


def test_fit_says_once_that_a_rule_keeps_opposing_the_gradient(recwarn):
    said = []
    for rule in Reversed(), dl.ForwardSupervisor():
        given = {"supervisor": rule, "lr": 1e-3, "solver": SOLVER, "progress": False}
        dl.fit(reused_network(), TRIAL, steps=10, **given)
        said.append(sum("has opposed the gradient" in str(each.message) for each in recwarn))
        recwarn.clear()
    assert said == [1, 0]


def test_the_command_exits_with_1_on_a_failure():
    found = printed(
        f"--config {config()} --model.solver.fused false --model.system.weight 1e+30", 1
    )
    assert only("run", found)[0] == "FAIL"


@pytest.mark.slow
def test_a_sound_config_gets_no_warning_and_the_same_findings_as_its_objects():
    found = printed(f"--config {config(system=RECIPROCAL)}")
    fine = {(topic, "ok") for topic in ("audit", "solver", "step", "eta", "alignment", "update")}
    notes = {(topic, "note") for topic in ("reciprocity", "damping", "depth", "rules", "try")}
    assert {(topic, level) for level, topic, _ in found} == fine | notes
    groups = [text.split(":")[0] for _, text in on("alignment", found)]
    assert groups == ["all", "weight", "weight/output", "weight/hidden"]
    assert not Path("runs").exists()

    assert dl.check("small.yaml") == found
    setup = Setup(dl.runs.Config("small.yaml"))
    assert check(setup.learner.system, setup.data, setup.learner.solver)[1:-1] == found[:-1]
    with pytest.raises(dl.InputError, match="A config has its own data"):
        dl.check("small.yaml", TRIAL)


@pytest.mark.slow
def test_a_checkpoint_is_checked_at_its_trained_parameters():
    checkpoint = fit(f"--config {config(system=RECIPROCAL)} --model.lr 1")
    before, after = printed("--config small.yaml"), printed(f"--ckpt_path {checkpoint}")
    assert on("alignment", after) != on("alignment", before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "signs", "rule"),
    [
        (RECIPROCAL, ("Reciprocal", "Well damped", "1 hop "), "forward"),
        (
            part("dynlearn.Springs", nodes=4, anchor=4.0, damping=0.2),
            ("Reciprocal", "rings", "1 hop "),
            "echo",
        ),
        (part("dynlearn.Layered", sizes=[1, 3, 1]), ("Directed", "Well damped", "1 hop "), "probe"),
        (
            part("dynlearn.Layered", sizes=[1, 3, 3, 3, 1]),
            ("Directed", "Well damped", "3 hops"),
            "relay",
        ),
    ],
)
def test_the_simplest_rule_that_suits_the_system_is_recommended(system, signs, rule):
    eager = f"--config {config(system=system)} --model.solver.fused false"
    found = printed(eager + " --supervisor gradient" * ("Layered" in system["class_path"]))
    assert "model.solver.fused: true" in only("solver", found)[1]
    for topic, sign in zip(("reciprocity", "damping", "depth"), signs, strict=True):
        assert sign in only(topic, found)[1]
    listed = [text.split(" run")[0] for _, text in on("rules", found)]
    assert listed == [
        "forward, 2",
        "echo, 3",
        "probe, 2",
        "trace, 1",
        "relay, 1",
        "perturbation, 2",
    ]
    options = only("try", found)[1].split(". ")[0]
    assert options.split()[:2] == ["--supervisor", rule]
    fit(f"{eager} {options} --trainer.max_steps 1")


def test_for_a_device_only_a_rule_that_runs_on_it_is_recommended():
    class Bench:
        can_hold, probes = False, (4,)
        set_parameters = run = lambda *_: pytest.fail("check must not run the device")

    trial = dl.Trial(6.0, [dl.Force(0, dl.Sine(2.0))], dl.Target(4, dl.Sine(0.3, phase=-1.0)))
    rule, solver = dl.ForwardSupervisor(0.1, device=Bench()), dl.Solver("heun", 0.25)
    found = dl.check(dl.Linear(5, leak=1.5, seed=0), trial, supervisor=rule, solver=solver)
    (advice,) = [each.text for each in found if each.topic == "try"]
    assert re.match(r'supervisor="(trace|relay)", device=', advice)
