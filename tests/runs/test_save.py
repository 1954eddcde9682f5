"""`Trained.save`, and `dl.load` into a system that the user has built."""

import copy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import eager_config, elsewhere, fit  # noqa: F401
from own_systems import TRIAL, Beam, Decay, network, ring_down, values

import dynlearn as dl

# Saving does not depend on the solver, and a few coarse steps take less time than a new kernel.
SOLVER, FOR_BEAM = dl.Solver("euler", 0.25), dl.Solver("rk4", 1e-4)
STATED = {"steps": 2, "supervisor": "gradient", "lr": 0.1, "solver": SOLVER, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:(Training did not lower|The cost is)")


def saved(system, data=TRIAL, **changes):
    (trained := dl.fit(system, data, **STATED | changes)).save("trained.ckpt")
    return trained


def saved_beam():
    return saved(Beam(), ring_down(), solver=FOR_BEAM)


def test_all_of_it_comes_back():
    relay = dl.RelaySupervisor(horizon=1.0, every=2)
    was = saved(network(), supervisor=relay, optimizer="Adam", scales={"weight": 0.5}, clip=3.0)
    now = dl.load("trained.ckpt", system=network(9))
    assert now.run(TRIAL).states.equal(was.run(TRIAL).states)
    assert (now.steps, now.score(), now.score("val")) == (2, was.score(), was.score("val"))
    assert now.curve("train/cost") == was.curve("train/cost") != ([], [])
    assert values(now.snapshot(0)).equal(values(network()))
    assert now.settings | {"supervisor": 0} == was.settings | {"supervisor": 0}
    assert repr(now) == repr(was) and "horizon=1.0, every=2" in repr(now)
    now.save("again.ckpt")
    again = dl.load("again.ckpt", system=lambda: network(8))
    assert (again.steps, again.score()) == (2, was.score())


@pytest.mark.slow
def test_a_class_that_cannot_be_imported_opens_in_another_process():
    source = (Path(__file__).parents[1] / "own_systems.py").read_text()
    exec(source, cell := {"__name__": "__main__"})
    trial = dl.Trial(2.0, target=dl.Target(0, lambda t: t))
    cost = float(saved(cell["Decay"](), trial).run(trial).cost)
    source += "trial = dl.Trial(2.0, target=dl.Target(0, lambda t: t))\n"
    source += "print(float(dl.load('trained.ckpt', system=Decay).run(trial).cost))"
    assert float(subprocess.check_output([sys.executable, "-c", source])) == cost
    torch.load("trained.ckpt", weights_only=True)


@pytest.mark.slow
def test_what_was_set_after_building_comes_back_and_training_goes_on_alike():
    system = dl.LIF(3, seed=0)
    system.constrain("weight", lower=-0.2, upper=0.2, reciprocal=True)
    system.freeze("beta")
    system.name_nodes(["a", "b", "c"])
    system.learn_start(["b"])
    system.learn_gains()
    system.learn_readout(2, seed=0)
    system.learn_logarithm("leak")
    target = dl.Target(["b", "c"], dl.Sine(), cost=dl.Readout())
    trial = dl.Trial(3.0, [dl.Force("a", dl.Sine())], target)
    saved(system, trial)
    loaded = dl.load("trained.ckpt", system=dl.LIF(3, seed=5)).system
    for each in (system, loaded):
        dl.fit(each, trial, **STATED)
    assert loaded.state_dict().keys() == system.state_dict().keys()
    assert all(w.equal(loaded.state_dict()[name]) for name, w in system.state_dict().items())


def test_float32_and_imperfections_come_back():
    def flawed(seed):
        return dl.imperfect(network(seed), [dl.Mismatch(0.3)], seed)

    was = saved(flawed(0).float())
    assert dl.load("trained.ckpt", system=flawed(1)).run(TRIAL).states.equal(was.run(TRIAL).states)
    with pytest.raises(dl.InputError, match="differ in their imperfections"):
        dl.load("trained.ckpt", system=network())


@pytest.mark.slow
def test_a_system_with_other_physics_is_refused_and_keeps_its_values():
    class Stiffer(Beam):
        def forward(self, t, x):
            return 1.001 * super().forward(t, x)

    was = saved_beam()
    for other, cause in (
        (Beam(mass=2e-6), "mass is 2e-06 and was 1e-06"),
        (Stiffer(), "its forward"),
    ):
        with pytest.raises(dl.InputError, match=cause):
            dl.load("trained.ckpt", system=other)
        assert values(other).equal(values(Beam()))
        loaded = dl.load("trained.ckpt", system=other, strict=False)
        assert values(loaded.system).equal(values(was.system))
        with pytest.raises(dl.InputError, match="pass data="):
            loaded.score()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, r"system=Linear\(...\)"),
        ({"system": network, "solver": "rk4"}, "give one like dl.Solver"),
        ({"system": dl.Linear(4)}, r"weight of shape \(3, 3\), and the one given has"),
        ({"system": Decay()}, "has no rate|has no weight"),
        ({"system": dl.Linear}, "cannot be built"),
        ({"system": network(), "member": 1}, "no member 1"),
        ({"data": TRIAL}, "go with system="),
    ],
)
def test_what_does_not_fit_is_refused(given, message):
    saved(network())
    with pytest.raises(dl.InputError, match=message):
        dl.load("trained.ckpt", **given)


def test_saved_scores_are_not_given_for_other_parameters_and_data_gives_new_ones():
    was, other = saved(network()), TRIAL.replace(start=1.0)
    (now := dl.load("trained.ckpt", system=network())).system.weight.data *= 2
    with pytest.raises(dl.InputError, match="pass data="):
        now.score()
    assert dl.load("trained.ckpt", system=network(), data=TRIAL).score() == was.score()
    cost = dl.load("trained.ckpt", system=network(), data=other).score("val")["cost"]
    assert cost == float(was.run(other).cost)


def test_a_scheme_and_a_supervisor_of_ones_own_are_not_passed_off_as_saved():
    class Euler(dl.Scheme):
        def step(self, field, y, h):
            return y + h * field(0.0, y)

    class Mine(dl.TraceSupervisor):
        pass

    was = saved(network(), solver=(solver := dl.Solver(Euler(), 0.25)), supervisor=Mine(), steps=1)
    with pytest.raises(dl.InputError, match="pass solver="):
        dl.load("trained.ckpt", system=network())
    now = dl.load("trained.ckpt", system=network(), solver=solver)
    assert now.run(TRIAL).cost == was.run(TRIAL).cost
    with pytest.raises(dl.InputError, match="code of Mine was not saved"):
        dl.fit(network(), TRIAL, steps=1, progress=False, **now.settings)


def test_a_stream_keeps_its_scores_and_its_errors_against_time():
    def task():
        return dl.tasks.TrackingStream(gain=0.1, force=3.0)

    was = saved(network(), task(), supervisor="trace")
    assert dl.load("trained.ckpt", system=network(1)).score() == was.score()
    now = dl.load("trained.ckpt", system=network(1), data=task())
    assert (now.error_curve().error == was.error_curve().error).all()
    with pytest.raises(dl.InputError, match="scored while it runs"):
        now.score()


@pytest.mark.slow
def test_a_run_of_the_command_saves_with_its_config_and_still_resumes():
    first = dl.load(fit(f"--config {eager_config()} --trainer.max_steps 4"))
    first.save("copy.ckpt")
    assert dl.load("copy.ckpt").score("val") == first.score("val")
    resumed = dl.load(fit("--ckpt_path copy.ckpt --trainer.max_steps 8"))
    unbroken = dl.load(fit("--config small.yaml --trainer.max_steps 8"))
    assert resumed.steps == 8 and values(resumed.system).equal(values(unbroken.system))


def test_a_member_of_an_ensemble_is_saved_alone_and_opens_into_a_given_system():
    path = fit(f"--config {eager_config()} --trainer.max_steps 4 --ensemble.size 2")
    (member := dl.load(path, 1)).save("member.ckpt")
    trial = member.task.trial(0)
    for now in dl.load("member.ckpt", system=dl.Linear(4)), dl.load(path, 1, system=dl.Linear(4)):
        assert now.run(trial).states.equal(member.run(trial).states)
        assert now.curve("train/cost") == member.curve("train/cost")
        assert values(now.snapshot(2)).equal(values(member.snapshot(2)))


def test_a_failed_save_keeps_the_old_file(monkeypatch):
    trained, old = saved(network()), Path("trained.ckpt").read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(dl.DynlearnError, match="No space left"):
        trained.save("trained.ckpt")
    assert [path.read_bytes() for path in Path().iterdir()] == [old]
    with pytest.raises(dl.InputError, match="is a folder"):
        trained.save(".")


def test_numpys_numbers_as_settings_give_a_file_that_opens():
    own = {"lr": np.float64(0.1), "steps": np.int64(3), "anneal": np.float64(0.5)}
    own |= {"scales": {"weight": np.ones((3, 3))}, "optimizer_args": {"momentum": np.float32(0.5)}}
    was = saved(network(), log_dir="runs", **own)
    for path in ("trained.ckpt", "runs"):
        assert values(dl.load(path, system=network()).system).equal(values(was.system))


@pytest.mark.slow
def test_a_refused_system_is_not_equipped_and_other_noise_is_refused():
    (system := Beam()).learn_logarithm("stiffness")
    saved(system, ring_down(), solver=FOR_BEAM)
    with pytest.raises(dl.InputError, match="mass is"):
        dl.load("trained.ckpt", system=(other := Beam(mass=2e-6)))
    assert other.state_dict().keys() == Beam().state_dict().keys()
    (loaded := dl.load("trained.ckpt", system=Beam())).system.mass = 2e-6
    with pytest.raises(dl.InputError, match="pass data="):
        loaded.score()
    saved(dl.imperfect(network(), [dl.MeasurementNoise(0.001)]))
    with pytest.raises(dl.InputError, match="other noise"):
        dl.load("trained.ckpt", system=dl.imperfect(network(), [dl.DynamicsNoise(2.0)]))


@pytest.mark.slow
def test_a_load_that_fails_at_its_data_undoes_values_form_and_constraints():
    class Unfit(dl.tasks.TrackingStream):
        def bind(self, system, run):
            raise dl.InputError("unfit")

    def built():
        (system := dl.LIF(3, seed=5).float()).constrain("weight", lower=-9.0)
        system.learn_logarithm("beta")
        return system

    system = dl.LIF(3, seed=0)
    system.constrain("weight", lower=-0.2, upper=0.2, reciprocal=True)
    system.learn_logarithm("beta")
    system.learn_start([1])
    system.name_nodes(["a", "b", "c"])
    saved(system)
    own, same = built(), built()
    weight = own.weight
    with pytest.raises(dl.InputError, match="unfit"):
        dl.load("trained.ckpt", system=own, data=Unfit())
    torch.testing.assert_close(own.state_dict(), same.state_dict(), rtol=0, atol=0)
    assert own.weight is weight and own.constraints.get("weight").lower == -9.0
    for each in (own, same):
        dl.fit(each, TRIAL, **STATED)
    assert values(own).equal(values(same))
    assert values(dl.load("trained.ckpt", system=own).system).equal(values(system))


@pytest.mark.slow
def test_a_logarithm_added_by_a_refused_load_or_to_a_copy_leaves_the_system_working():
    (system := Beam()).learn_logarithm("stiffness")
    system.learn_logarithm("damping")
    saved(system, ring_down(), solver=FOR_BEAM, lr=1e15)
    (own := Beam(mass=2e-6)).learn_logarithm("stiffness")
    with pytest.raises(dl.InputError, match="mass is"):
        dl.load("trained.ckpt", system=own)
    assert own.damping.item() == 3e-3
    (twin := copy.deepcopy(own)).learn_logarithm("damping")
    assert own.damping.item() == 3e-3 == pytest.approx(twin.damping.item())
    assert twin.stiffness.item() == pytest.approx(60.0)
