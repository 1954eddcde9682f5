"""Bad input gets one line that names the fault."""

import re
from pathlib import Path

import pytest
import torch
from commands import FORMAT_1, config, elsewhere, fit, part, refusal, saved, weight  # noqa: F401
from recordings import write_corpus

from dynlearn import DynlearnError

YAML = """
model:
  system: {class_path: dynlearn.Linear, init_args: {nodes: 4, weight: {mean: 0.0, std: 0.2}}}
  supervisor: {class_path: dynlearn.ForwardSupervisor, init_args: {eta: 0.001}}
  solver: {method: heun, dt: 0.1}
  lr: 0.03
  align_every: 0
data:
  class_path: dynlearn.tasks.Lag
  init_args: {lag: 0.5, force: 5.0, duration: 2.0}
trainer: {max_steps: 2, enable_progress_bar: false}
"""


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--modle.lr 1", "Did you mean 'model'"),
        ("--model.solver.dtt 1", "Did you mean 'dt'"),
        ("--model.system.nods 3", "Did you mean 'nodes'"),
        ("--model.dt 1", "Did you mean 'model.solver.dt'"),
        ("--trainer.max_step 3", "Did you mean 'max_steps'"),
        ("--seed 3", "Did you mean 'seed_everything'"),
        ("--ckpt-path x", "Did you mean 'ckpt_path'"),
        ("--model.system dynlearn.Linaer", "Did you mean 'Linear'"),
        ("--model.system nowhere.Thing", "beside the config"),
        ("--supervisor gradeint", "Did you mean 'gradient'"),
        ("--model.optimizer RMSProp", "Did you mean 'RMSprop'"),
        ("--model.goal small", "Cannot read the condition"),
        ("--experiment.bar small", "Cannot read the condition"),
        ("--model.lr fast", "Expected a number"),
        ("--model.lr", "model.lr"),
        ("--data.output 9", "Node 9 is out of range"),
        ("--data.input -1", "out of range"),
        ("--model.solver.dt 0", "dt is 0"),
        ("--model.supervisor.eta 0", "eta is 0"),
        ("--ensemble.eta [0.1,0]", "eta is 0"),
        ("--ensemble.seeds [-1]", "seed is -1"),
        ("--model.scheduler StepLR", "step_size"),
        ("--model.optimizer Adam --model.optimizer_args '{eps: -1}'", "optimizer_args"),
        ("--model.optimizer LBFGS", "try Adam"),
        ("--trainer.log_every_n_steps 0", "log_every_n_steps"),
        ("--trainer.precision bf16-true", "model's dtype"),
        ("--trainer.strategy ddp_spawn", "use ddp"),
        ("--trainer.callbacks+=EarlyStopping --trainer.callbacks.monitor=a "
         "--trainer.callbacks.mode=low", "mode"),
        ("--trainer.default_root_dir small.yaml", "small.yaml"),
        ("--model.system.nodes 1000000", "GB"),
        ("--model.system.nodes 1000000000", "past the limit"),
        ("--model.solver.dt 1e-12", "past the limit"),
        ("--ensemble.size 100000000", "past the limit"),
        ("--ensemble.size 100000 --model.system.nodes 2000", "fewer members"),
    ],
)  # fmt: skip
def test_a_bad_option_is_named_and_leaves_no_run_behind(options, said):
    with pytest.raises((DynlearnError, OSError), match=re.escape(said)):
        fit(f"--config {config()} {options}")
    assert not list(Path().rglob("version_*"))


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        ("std", "sdt", "Did you mean 'std'"),
        ("mean", "meen", "Did you mean 'mean'"),
        ("solver", "sovler", "Did you mean 'solver'"),
        ("trainer", "trainr", "Did you mean 'trainer'"),
        ("duration", "duraton", "Did you mean 'duration'"),
        ("{class_path: dynlearn.L", "{classpath: dynlearn.L", "Did you mean 'class_path'"),
        ("init_args: {lag", "init_arg: {lag", "Did you mean 'init_args'"),
        ("tasks.Lag", "tasks.Lagg", "Did you mean 'Lag'"),
        ("nodes: 4,", "", "nodes"),
        ("max_steps: 2", "max_steps: 1e3", "whole number"),
        ("lr: 0.03", "lr: 0.03\n  lr: 1", "'lr' comes again on line 7"),
        ("lr: 0.03", "lr: [0.03", "not valid YAML"),
        ("  lr", "\tlr", "line 6"),
        ("trainer:", "experiment: 3\ntrainer:", "experiment"),
        ("trainer:", "experiment: {nmae: a}\ntrainer:", "Did you mean 'name'"),
        (YAML, "", "not a config"),
        (YAML, "model: 3", "model"),
        (YAML, "model: &a {system: *a}", "config"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_in_yaml_is_named(right, wrong, said):
    Path("bad.yaml").write_text(YAML.replace(right, wrong))
    assert said in refusal("check --config bad.yaml")


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_number_like_1e_minus_3_is_a_number(quote):
    text = YAML
    for plain, short in {"0.001": "1e-3", "0.03": "3e-2", "0.1": "1e-1", "0.2": "2e-1"}.items():
        text = text.replace(plain, f"{quote}{short}{quote}")
    Path("plain.yaml").write_text(YAML)
    Path("short.yaml").write_text(text)
    assert weight(fit("--config short.yaml")).equal(weight(fit("--config plain.yaml")))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("fti", "Did you mean 'fit'"),
        ("fit", "--config"),
        ("fit --config", "--config"),
        ("fit --config linear_lga", "Did you mean 'linear_lag'"),
        ("fit --config linear_lag --modle.lr 1", "Did you mean 'model'"),
        ("fit --config nowhere.yaml", "no config at nowhere.yaml"),
        ("fit --ckpt_path {} --trainer.max_steps 11 --model.goal eror<1", "Did you mean 'error'"),
        ("test --ckpt_path nowhere.ckpt", "no checkpoint at"),
        ("test --ckpt_path .", "no last.ckpt"),
        ("test --ckpt_path ''", "no checkpoint at"),
        ("predict --config linear_lag", "--ckpt_path"),
        ("predict --ckpt_path {} --input nowhere.csv", "nowhere.csv"),
        ("predict --ckpt_path {} --member 3", "no member 3"),
        ("test --ckpt_path {} --output last.ckpt", "name a new file"),
        ("export --ckpt_path {}", "--output"),
        ("export --ckpt_path {} --output net.txt", ".npz"),
    ],
)
def test_a_bad_command_is_named(line, said):
    assert said in refusal(line.format(f"'{FORMAT_1}'"))


def test_a_misspelt_argument_of_a_users_class_gets_the_nearest():
    Path("mine.py").write_text(
        "import dynlearn\n"
        "class Gel(dynlearn.System):\n"
        "    def __init__(self, viscosity: float = 1.0):\n"
        "        1 / viscosity\n"
    )
    name = config(system=part("mine.Gel", viscosty=2.0))
    assert "Did you mean 'viscosity'" in refusal(f"fit --config {name}")
    name = config(system=part("mine.Gel", viscosity=0.0))
    assert "mine.py, line 4" in refusal(f"fit --config {name}")


def test_a_target_after_the_runs_end_is_refused():
    data = part("dynlearn.tasks.Waypoints", times=[0.5, 3.0], duration=1.0)
    assert "3" in refusal(f"fit --config {config(data=data)}")


def test_an_output_that_no_nudge_can_leave_is_refused():
    chain = part("dynlearn.EdgeList", edges=[[0, 1], [1, 2], [2, 3]])
    system = part("dynlearn.Linear", nodes=4, topology=chain)
    assert "No edge leads out" in refusal(f"fit --config {config(system=system)}")


def test_a_missing_speaker_is_named():
    write_corpus("corpus", [36], [0, 1], 1)
    assert "12" in refusal("fit --config lif_audio --data.root corpus")
    assert not Path("runs").exists()


def test_a_damaged_or_foreign_checkpoint_is_refused():
    whole, checkpoint = FORMAT_1.read_bytes(), saved(FORMAT_1)
    place = whole.index(weight(FORMAT_1).numpy().tobytes())
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content in (b"", b"text", whole[: len(whole) // 2], whole[:-1], flipped):
        Path("bad.ckpt").write_bytes(content)
        assert "damaged" in refusal("test --ckpt_path bad.ckpt")
    hollow = {**checkpoint, "dynlearn": {"format": 1}}
    for foreign in ({"state_dict": {}}, torch.ones(2), torch.nn.Linear(1, 1), hollow):
        torch.save(foreign, "bad.ckpt")
        assert "not a dynlearn checkpoint" in refusal("fit --ckpt_path bad.ckpt")


def test_a_checkpoint_from_the_future_asks_for_an_upgrade():
    torch.save({"dynlearn": {"format": 99}}, "new.ckpt")
    assert "upgrade" in refusal("test --ckpt_path new.ckpt")
