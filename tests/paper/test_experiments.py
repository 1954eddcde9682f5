"""A shortened form of every shipped experiment learns."""

import pytest
from commands import elsewhere  # noqa: F401
from recordings import real_root, write_corpus

from dynlearn.runs import Config, experiments
from dynlearn.runs.building import Setup
from dynlearn.runs.training import train

STEPS = {
    "linear_amplitude": 100,
    "kuramoto_sync": 300,
    "lif_target": 500,
    "gate_xor": 300,
    "ecology_fixation": 700,  # its cost is chaotic until a fixed point appears
}
CONTROL = "kuramoto_sync_reciprocal"
AUDIO = ("lif_audio", "lif_digits")
ELSEWHERE = ("mnist1d", "cascaded_tanks", "resistor_mnist")  # tested beside their data sets


def shortened(name, *options, steps=None):
    """The learner after a few updates, and its validation scores before and after them."""
    steps = steps or STEPS.get(name, 150)
    quiet = "--model.align_every", "0", "--trainer.enable_progress_bar", "false"
    arguments = ["--config", name, "--trainer.max_steps", str(steps), *quiet, *map(str, options)]
    setup = Setup(Config.parse(arguments))
    before = setup.learner.score("val")[0]
    train(setup)
    return setup.learner, before, setup.learner.score("val")[0]


@pytest.mark.parametrize(
    "name",
    [
        name if name == "linear_lag" else pytest.param(name, marks=pytest.mark.slow)
        for name in experiments.names()
        if name not in (CONTROL, *AUDIO, *ELSEWHERE)
    ],
)
def test_the_cost_falls(name):
    _, before, after = shortened(name)
    assert after["cost"] < 0.8 * before["cost"]


@pytest.mark.slow
@pytest.mark.parametrize("name", AUDIO)
def test_the_cost_falls_on_generated_speech(name, tmp_path):
    root = write_corpus(tmp_path / "corpus", [12], range(10 if name == "lif_digits" else 2), 3)
    _, before, after = shortened(name, "--data.root", root, "--data.train_repetitions", 2)
    assert after["cost"] < 0.5 * before["cost"]


@pytest.mark.slow
def test_twenty_neurons_tell_a_real_speakers_zero_from_one():
    options = "--data.root", real_root(), "--data.speaker", 36
    scores = shortened("lif_audio", *options, steps=1000)[0].score("test")[0]
    assert scores["utterances"] == 96
    assert scores["accuracy"] > 0.8


@pytest.mark.slow
def test_a_reciprocal_networks_mean_velocity_stays_put_while_its_couplings_grow():
    learner, before, after = shortened(CONTROL, steps=100)
    assert after["order"] > before["order"]
    assert learner.system.weight.max() > 0.5
    assert after["mean_velocity"] == pytest.approx(learner.system.omega.mean().item(), abs=1e-9)
