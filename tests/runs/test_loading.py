"""What is loaded or resumed is what was saved, and a stated change is used or refused."""

import io
import os
import pickle
import shutil
import tempfile
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from commands import eager_config, elsewhere, fit, part, refusal, saved, weight  # noqa: F401
from own_systems import TRIAL, network, values

import dynlearn as dl
from dynlearn.training import Learner
from dynlearn.training.description import as_plain

STATED = {"steps": 2, "supervisor": "gradient", "lr": 0.1, "progress": False}
STATED |= {"solver": dl.Solver("euler", 0.25)}
pytestmark = pytest.mark.filterwarnings("ignore:(Training did not lower|The cost is)")
OWN = """
import torch, dynlearn as dl

class Own(dl.System):
    def __init__(self, half_life: float = 1.0, start: float = 0.1):
        super().__init__(4)
        self.w = torch.nn.Parameter(torch.full((4, 4), start))
        self.register_buffer("decay", torch.tensor(2 / half_life))
        self.register_buffer("offset", torch.rand(4))

    def forward(self, t, x):
        return x @ self.w - self.decay * x + self.offset
"""


def first_run(system, more="", **model):
    config = eager_config(system=system, supervisor="gradient", **model)
    return fit(f"--config {config} --trainer.max_steps 1 {more}")


def resumed(checkpoint, options, member=0):
    last = fit(f"--ckpt_path {checkpoint} --trainer.max_steps 2 {options}")
    return dl.load(last, member, trust=True).system


@pytest.mark.parametrize("members", [1, 2])
def test_a_new_argument_reaches_a_buffer_of_another_name(members):
    first = first_run(part("dynlearn.Layered", sizes=[1, 2, 1]), f"--ensemble.size {members}")
    assert resumed(first, "--model.system.output_rate 5", members - 1).rate.tolist() == [1, 1, 5]


@pytest.mark.slow
def test_new_pins_are_used():
    springs = part("dynlearn.SpringNetwork", nodes=4, pins=[1], topology=part("dynlearn.Planar"))
    springs["init_args"]["topology"]["init_args"] = {"degree": 2, "reciprocal": True}
    assert resumed(first_run(springs), "--model.system.pins [2]").unpinned.tolist() == [1, 1, 0, 1]


def test_an_argument_of_ones_own_class_is_used_or_refused_by_name():
    Path("mine.py").write_text(OWN)
    first = first_run(part("mine.Own"))
    system = resumed(first, "--trust --model.system.half_life 4")
    assert system.decay == 0.5 and system.offset.equal(saved(first)["state_dict"]["system.offset"])
    said = refusal(f"fit --ckpt_path {first} --trust --model.system.start 0.2")
    assert "model.system.start would change where w starts" in said


def test_new_bounds_and_a_new_set_of_starts_are_used():
    first = first_run(part("dynlearn.Linear", nodes=4), learn_start=[1])
    bounded = dl.load(first, options=["--model.system.bounds", "{weight: [0, 0.1]}"]).system
    assert bounded.weight.equal(weight(first).clamp(0, 0.1))
    start = resumed(first, "--model.learn_start [1,2]").interface.start
    assert (start != 0).tolist() == [False, True, True, False]


def test_a_folder_means_its_newest_run_whatever_the_files_dates():
    for steps, place in [(1, "b/version_9"), (2, "b/version_10"), (3, "a/version_0")]:
        dl.fit(network(), TRIAL, **STATED | {"steps": steps}).save(f"runs/{place}/last.ckpt")
        os.utime(f"runs/{place}/last.ckpt", (1e9 - steps,) * 2)
    assert [dl.load(folder, system=network()).steps for folder in ("runs/b", "runs")] == [2, 3]
    shutil.copy("runs/b/version_9/last.ckpt", "runs/a/version_0/last_good.ckpt")
    assert dl.load("runs/a", system=network()).steps == 1
    del (old := saved("runs/b/version_10/last.ckpt"))["dynlearn"]["saved_at"]
    torch.save(old, "runs/b/version_10/last.ckpt")
    with pytest.raises(dl.InputError, match="several experiments"):
        dl.load("runs", system=network())


@pytest.mark.parametrize(
    ("system", "names"),
    [
        (dl.RCCircuit(4, seed=0), ["conductance"]),
        (dl.Linear(4, tunable=("weight", "leak"), seed=0), ["weight", "leak"]),
        (dl.Layered([1, 2, 1], seed=0), ["weight.0", "bias"]),
    ],
)
def test_logarithms_go_through_pickle_and_torch_save(system, names):
    for name in names:
        system.learn_logarithm(name)
    torch.save(system, file := io.BytesIO())
    twice = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(system))))
    copies = [twice, torch.load(io.BytesIO(file.getvalue()), weights_only=False)]
    wanted = values(dl.fit(system, TRIAL, **STATED).system)
    assert all(values(dl.fit(copy, TRIAL, **STATED).system).equal(wanted) for copy in copies)


@pytest.mark.slow
@pytest.mark.parametrize(
    "supervisor",
    [
        dl.ForwardSupervisor(0.02, "clamp", centred=True),
        dl.EchoSupervisor(0.02, masses=[1.0, 2.0, 1.0]),
        dl.TraceSupervisor(random_feedback=True, feedback_scale=0.3, seed=4),
        dl.RelaySupervisor(horizon=1.0, taps=2, every=2),
        dl.PerturbationSupervisor({"weight": 0.03}, seed=2),
        dl.PerturbationSupervisor(),
    ],
    ids=lambda supervisor: type(supervisor).__name__,
)
def test_training_goes_on_from_a_file_as_from_the_result(supervisor):
    more = {"regulariser": dl.L2(0.02), "clip": 3.0, "freeze_hidden": True, "goal": "error < 1e-9"}
    more |= {"scorer": dl.Solver("heun", 0.2), "anneal": 0.5, "supervisor": supervisor}
    (first := dl.fit(network(), TRIAL, **STATED | more)).save("trained.ckpt")
    loaded = dl.load("trained.ckpt", system=network(1))
    assert as_plain(loaded.settings) == as_plain(first.settings)
    assert as_plain(more).items() <= as_plain(loaded.settings).items()
    ends = [dl.fit(t.system, TRIAL, steps=2, progress=False, **t.settings) for t in (first, loaded)]
    assert values(ends[0].system).equal(values(ends[1].system))


def test_a_device_is_not_replaced_by_its_model():
    class Bench:
        can_hold = False

        def set_parameters(self, parameters):
            pass

        def run(self, times, start, forces, holds):
            return np.zeros((len(times), len(start)))

    rule = dl.ForwardSupervisor(0.1, device=Bench())
    (first := dl.fit(network(), TRIAL, **STATED | {"supervisor": rule})).save("trained.ckpt")
    assert dl.load("trained.ckpt", system=network()).score() == first.score()
    loaded = dl.load("trained.ckpt", system=network(), data=TRIAL)
    for use in (loaded.score, lambda: dl.fit(loaded.system, TRIAL, steps=1, **loaded.settings)):
        with pytest.raises(dl.InputError, match="code of Bench was not saved"):
            use()
    assert loaded.score(system=loaded.system) == first.score(system=first.system)


@pytest.mark.parametrize("other", [dl.UpdateBias(0.2, ["omega"]), dl.UpdateBias(0.1, ["weight"])])
def test_another_update_bias_is_refused(other):
    def device(bias):
        ring = dl.EdgeList([(0, 1), (1, 2), (2, 3), (3, 0)])
        return dl.imperfect(dl.Kuramoto(4, ring, tunable=("weight", "omega")), [bias])

    dl.fit(device(dl.UpdateBias(0.1, ["omega"])), TRIAL, **STATED).save("trained.ckpt")
    with pytest.raises(dl.InputError, match="other noise or imperfections"):
        dl.load("trained.ckpt", system=device(other))
    with pytest.raises(dl.InputError, match="other noise or imperfections"):
        Learner.load_from_checkpoint("trained.ckpt", system=device(other))


def test_load_from_checkpoint_brings_back_the_systems_form_and_drops_no_flaw():
    system = network()
    system.constrain("weight", upper=0.1)
    system.learn_gains()
    dl.fit(system, TRIAL, **STATED).save("trained.ckpt")
    again = Learner.load_from_checkpoint("trained.ckpt", system=network(1)).system
    assert values(again).equal(values(system)) and again.constraints.get("weight").upper == 0.1
    dl.fit(dl.imperfect(network(), [dl.Mismatch(0.1)]), TRIAL, **STATED).save("flawed.ckpt")
    with pytest.raises(dl.InputError, match="differ in their imperfections"):
        Learner.load_from_checkpoint("flawed.ckpt", system=network())


def test_a_configs_checkpoint_opens_into_a_given_system_with_its_flaws_and_its_physics():
    flaws = {"imperfections": [part("dynlearn.Mismatch", size=0.3)], "in_situ": False}
    first = first_run(part("dynlearn.Layered", sizes=[1, 2, 1]), "--ensemble.size 2", **flaws)
    given = dl.load(first, 1, system=dl.Layered([1, 2, 1]))
    assert given.score(TRIAL) == dl.load(first, 1).score(TRIAL)
    with pytest.raises(dl.InputError, match="input_rate is 2"):
        dl.load(first, 1, system=dl.Layered([1, 2, 1], input_rate=2.0))


def test_an_eps_that_was_chosen_is_kept_on_resuming():
    def train(steps, **resume):
        trial = dl.Trial(2.0, [dl.Force(0, 1e-6)], dl.Target(2, 1e-6))
        learner = Learner(network(), "gradient", STATED["solver"], optimizer="Adam", align_every=0)
        trainer = L.Trainer(max_steps=steps, barebones=True)
        trainer.fit(learner, [trial], **resume)
        trainer.save_checkpoint("own.ckpt")
        return values(learner.system)

    whole, _ = train(4), train(2)
    assert train(4, ckpt_path="own.ckpt").equal(whole)
    assert (whole - values(network())).abs().max() > 0.1


def test_a_log_dir_that_cannot_be_used_is_refused_before_any_run(monkeypatch):
    def read_only(*_, **__):
        raise PermissionError(13, "Permission denied")

    system = network()
    monkeypatch.setattr(system, "forward", None)
    monkeypatch.setattr(tempfile, "mkdtemp", read_only)
    Path("file").touch()
    for place in ("file", "file/runs", "a\0b", 3, "read-only"):
        with pytest.raises(dl.InputError, match="log_dir cannot be used"):
            dl.fit(system, TRIAL, steps=1, log_dir=place)
