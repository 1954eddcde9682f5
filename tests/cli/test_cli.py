"""The single-run commands, as a user types them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import yaml
from commands import (  # noqa: F401
    attempt,
    board,
    config,
    eager_config,
    elsewhere,
    fit,
    newest,
    part,
    refusal,
    rows,
    run,
    saved,
    tables,
    weight,
)
from recordings import utterance, write_corpus

import dynlearn
from dynlearn.supervisors import NAMED

MINE = """
import numpy as np
import torch
from lightning.pytorch import Callback

import dynlearn
from dynlearn.tasks import Task


class Leaky(dynlearn.System):
    def __init__(self, nodes: int = 3, leak: float = 2.0):
        super().__init__(nodes)
        self.weight = torch.nn.Parameter(0.3 * torch.randn(nodes, nodes))
        self.register_buffer("leak", torch.tensor(leak))

    def forward(self, t, x):
        return torch.tanh(x) @ self.weight.T - self.leak * x


class Quartic(dynlearn.Cost):
    def __call__(self, output, target):
        return (output - target) ** 4


class Reach(Task):
    def __init__(self, level: float = 0.5, cost: dynlearn.Cost | None = None):
        super().__init__()
        target = dynlearn.Target(2, level, cost=cost)
        self.only = dynlearn.Trial(1.0, [dynlearn.Force(0, 3.0)], target)

    def trial(self, step):
        return self.only


class Doubled(dynlearn.Supervisor):
    def contrast(self, system, trial, solver):
        own = dynlearn.ForwardSupervisor()(system, trial, solver)
        return dynlearn.Contrast({n: 2 * w for n, w in own.update.items()}, own.cost)


class Bench:
    can_hold = False

    def __init__(self, leak: float = 3.0):
        self.leak, self.runs = leak, 0

    def set_parameters(self, parameters):
        self.weight = parameters["weight"]

    def run(self, times, start, forces, holds):
        self.runs += 1
        states = [start]
        for k, dt in enumerate(np.diff(times)):
            rate = self.weight @ states[-1] - self.leak * states[-1]
            for node, force in forces.items():
                rate[node] += force[k]
            states.append(states[-1] + dt * rate)
        return np.array(states)


class Watcher(Callback):
    steps = []

    def on_train_batch_end(self, trainer, *_):
        self.steps.append(trainer.global_step)
"""


def own_config():
    name = eager_config(
        "projet é/own.yaml",
        system=part("mine.Leaky"),
        supervisor=part("mine.Doubled"),
        data=part("mine.Reach", cost=part("mine.Quartic")),
    )
    Path("projet é/mine.py").write_text(MINE)
    return name


def scores(line):
    run(f"{line} --output scores.json")
    return [row["metrics"] for row in json.loads(Path("scores.json").read_text())]


def test_help_does_not_import_lightning():
    code = "import sys; from dynlearn.cli import main; main(['--help']); print(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "linear_lag" in out
    assert "lightning" not in out


@pytest.mark.parametrize("command", ["predict", "check", "export"])
def test_a_command_has_help(command):
    shown = run(f"{command} --help")
    assert shown.startswith(f"usage: dynlearn {command} ") and "--ckpt_path" in shown


@pytest.mark.slow
def test_an_experiment_runs_by_name_and_the_bar_shows_its_cost():
    code, out, err = attempt("fit --config linear_lag --trainer.max_steps 3")
    assert code == 0
    assert "3/3" in err
    assert "train/cost=" in err
    assert "warning" not in err
    assert newest().parent == Path("runs/linear_lag/version_0")
    assert (newest().parent / "output.png").read_bytes().startswith(b"\x89PNG")
    assert "dynlearn test --ckpt_path runs/linear_lag/version_0/last.ckpt" in out


def test_a_fast_dev_run_writes_nothing_and_a_resumed_run_is_never_one():
    last = fit(f"--config {eager_config()}")
    before = set(Path().rglob("*"))
    assert "saves nothing" in run("fit --config small.yaml --trainer.fast_dev_run true")
    assert set(Path().rglob("*")) == before
    checkpoint = saved(last)
    checkpoint["dynlearn"]["config"]["trainer"]["fast_dev_run"] = True
    torch.save(checkpoint, last)
    assert saved(fit("--ckpt_path runs --trainer.max_steps 15"))["global_step"] == 15


@pytest.mark.slow
def test_validate_and_test_score_the_checkpoint():
    last = fit(f"--config {config()} --trainer.max_steps 300")
    (untrained,) = scores("validate --config small.yaml")
    (trained,) = scores(f"validate --ckpt_path {last}")
    assert trained["error"] < untrained["error"] / 2
    assert trained["error"] == pytest.approx(dynlearn.load(last).curve("val/error")[1][-1])
    assert scores("test --ckpt_path runs") == [dynlearn.load(last).score()]


def test_a_printed_config_and_a_saved_one_give_the_same_run():
    options = f"--config {eager_config()} --model.lr 0.07 --seed_everything 3 --supervisor centred"
    first = fit(options)
    Path("printed.yaml").write_text(run(f"fit {options} --print_config"))
    assert weight(fit("--config printed.yaml")).equal(weight(first))
    assert weight(fit(f"--config {first.parent}/config.yaml")).equal(weight(first))
    assert not weight(fit("--config small.yaml")).equal(weight(first))


@pytest.mark.parametrize("name", NAMED)
def test_supervisor_chooses_the_class_and_the_options_that_go_with_it(name):
    Path("more.yaml").write_text(f"experiment: {{supervisors: {{{name}: --model.lr 0.5}}}}")
    line = f"fit --config {eager_config()} --config more.yaml --supervisor {name} --print_config"
    model = yaml.safe_load(run(line))["model"]
    assert model["supervisor"]["class_path"].endswith(NAMED[name][0])
    assert model["lr"] == 0.5


def test_an_option_wins_over_the_supervisors_wherever_it_stands():
    Path("more.yaml").write_text("experiment: {supervisors: {trace: --model.lr 0.5}}")
    line = f"fit --model.lr 0.25 --supervisor trace -c {eager_config()} -c more.yaml --print_config"
    assert yaml.safe_load(run(line))["model"]["lr"] == 0.25


@pytest.mark.slow
def test_training_stops_at_the_first_validation_that_meets_the_goal():
    name = config(goal="error < 0.8", validate_every=5)
    assert "reached by 1 of 1" in run(f"fit --config {name} --trainer.max_steps 2000")
    steps, errors = dynlearn.load(newest()).curve("val/error")
    assert errors[-1] < 0.8 <= min(errors[:-1])
    assert saved(newest())["global_step"] == steps[-1] < 2000


def test_tensorboard_gets_curves_histograms_settings_and_a_picture():
    name = eager_config(align_every=4, validate_every=5, clip=1e-3)
    run(f"fit --config {name} --trainer.log_every_n_steps 3")
    events, network = board(newest()), dynlearn.load(newest())

    def curve(tag):
        return {event.step: event.value for event in events.Scalars(tag)}

    assert list(curve("train/cost")) == [0, 3, 6, 9]
    assert list(curve("val/error")) == [5, 10]
    assert list(curve("alignment/all")) == [0, 4, 8]
    assert curve("train/clipped")[9] == 1
    assert curve("par/mean_inner")[8] == pytest.approx(np.mean(network.curve("par/inner")[1]))
    assert [each.step for each in events.Histograms("parameters/weight")] == [0, 10]
    assert events.Images("output against target")
    assert b"model/lr" in b"".join(events.PluginTagToContent("hparams").values())


def test_a_users_classes_are_found_beside_the_config():
    name = own_config()
    last = fit(f"--config '{name}' --trainer.callbacks+=mine.Watcher")
    assert sys.modules["mine"].Watcher.steps == list(range(1, 11))
    plain = fit(f"--config '{name}' --supervisor forward --model.lr 0.06")
    torch.testing.assert_close(weight(last), weight(plain), rtol=1e-9, atol=0)
    costs = dynlearn.load(last, trust=True).curve("train/cost")[1]
    assert dynlearn.load(last, trust=True).score("val")["cost"] < costs[0]


@pytest.mark.slow
def test_a_runs_config_and_its_checkpoint_find_the_users_classes_again():
    path = list(sys.path)
    out = run(f"fit --config '{own_config()}'")
    last, advice = newest(), out.splitlines()[-1].split("dynlearn ")[1]
    for line in (advice, f"fit --config {last.parent}/config.yaml"):
        sys.path[:] = path
        del sys.modules["mine"]
        run(line)
    assert weight(newest()).equal(weight(last))


def test_a_device_is_built_from_yaml_and_makes_every_run():
    Path("mine.py").write_text(MINE)
    supervisor = part("dynlearn.ForwardSupervisor", device=part("mine.Bench", leak=2.0))
    last = fit(f"--config {eager_config(supervisor=supervisor)}")
    network = dynlearn.load(last, options=["--config", "small.yaml"])
    assert network.score("val")["error"] < scores("validate --config small.yaml")[0]["error"]
    device = network.learner.supervisor.device
    assert (device.runs, device.leak) == (1, 2)


@pytest.mark.slow
def test_imperfections_from_yaml_act_in_training_only_in_situ():
    ideal = fit(f"--config {eager_config()}")
    name = eager_config(imperfections=[part("dynlearn.Mismatch", size=0.3)])
    assert not weight(fit(f"--config {name}")).equal(weight(ideal))
    copied = fit(f"--config {name} --model.in_situ false")
    assert weight(copied).equal(weight(ideal))
    assert dynlearn.load(copied).score("val") != dynlearn.load(ideal).score("val")


def test_a_regulariser_from_yaml_adds_its_decay():
    plain = fit(f"--config {eager_config()} --trainer.max_steps 1")
    name = eager_config(regulariser=part("dynlearn.L2", strength=0.5))
    decayed = fit(f"--config {name} --trainer.max_steps 1")
    start = dynlearn.load(plain).snapshot(0).weight.detach()
    torch.testing.assert_close(weight(decayed) - weight(plain), -0.03 * 0.5 * 2.0 * start)


def test_float32_follows_float64():
    options = f"--config {eager_config()} --model.supervisor.eta 0.1"
    single = weight(fit(f"{options} --model.dtype float32"))
    assert single.dtype == torch.float32
    torch.testing.assert_close(single.double(), weight(fit(options)), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_each_member_on_its_own_graph_equals_its_solo_run():
    options = "--config kuramoto_allostery --trainer.max_steps 6 --data.duration 20"
    options += " --model.align_every 0 --trainer.enable_progress_bar false"
    together = fit(f"{options} --ensemble.size 3")
    graphs = set()
    for seed in range(3):
        alone = weight(fit(f"{options} --seed_everything {seed}"))
        torch.testing.assert_close(weight(together)[seed], alone, rtol=0, atol=1e-10)
        graphs.add(str(dynlearn.load(newest()).system.graph.edges()[0].tolist()))
    assert len(graphs) == 3


@pytest.mark.slow
def test_members_have_their_own_rate_eta_clipping_and_goal():
    options = f"--config {config(goal='error < 0.7', validate_every=5, clip=0.3)}"
    options += " --trainer.max_steps 60"
    together = fit(f"{options} --ensemble.lr [0.02,0.3] --ensemble.eta [0.001,0.5]")
    ends = []
    for k, (lr, eta) in enumerate([(0.02, 0.001), (0.02, 0.5), (0.3, 0.001), (0.3, 0.5)]):
        alone = fit(f"{options} --model.lr {lr} --model.supervisor.eta {eta}")
        torch.testing.assert_close(weight(together)[k], weight(alone), rtol=0, atol=1e-10)
        ends.append(saved(alone)["global_step"])
    assert ends[0] == 60 > ends[2]


@pytest.mark.slow
def test_a_diverging_member_stops_at_its_last_good_parameters_and_harms_no_other():
    out = run(f"fit --config {eager_config()} --ensemble.lr [0.03,1e9]")
    together = newest()
    assert "Member 1" in out
    assert "At step" in out
    torch.testing.assert_close(weight(together)[0], weight(fit("--config small.yaml")))
    assert np.isfinite(dynlearn.load(together, 1).score("val")["cost"])
    assert scores(f"validate --ckpt_path {together}")[1] == {}


@pytest.mark.slow
def test_an_ensemble_is_reported_by_median_quantiles_and_success_rate():
    last = fit(f"--config {eager_config()} --ensemble.size 5")
    errors = [each["error"] for each in scores(f"test --ckpt_path {last}")]
    out = run(f"test --ckpt_path {last} --experiment.bar 'error < {np.median(errors)}'")
    shown = next(line for line in out.splitlines() if line.split()[0] == "error").split()[1:]
    assert list(map(float, shown)) == pytest.approx(np.quantile(errors, [0.5, 0.1, 0.9]), 1e-3)
    assert "met by 2 of 5 (40%)" in out
    assert {"val/error", "val/error_q10", "val/error_q90"} <= set(board(last).Tags()["scalars"])


def test_predict_plays_a_new_table():
    last = fit(f"--config {eager_config(data=tables(), scorer={'dt': 0.05})}")
    shutil.rmtree("tables")
    Path("new é.csv").write_text("time,u\n0,2\n1.5,2\n")
    run(f"predict --ckpt_path {last} --input 'new é.csv'")
    run(f"predict --ckpt_path {last} --input 'new é.csv'")
    assert rows("predictions.csv") == rows("predictions_1.csv")
    # The closed form of a linear system under a constant force.
    field = weight(last) - 3 * torch.eye(4)
    force = torch.tensor([2.0, 0, 0, 0], dtype=torch.float64)
    end = torch.linalg.solve(field, (torch.matrix_exp(1.5 * field) - torch.eye(4)) @ force)
    assert float(rows("predictions.csv")[-1]["y"]) == pytest.approx(float(end[3]), rel=1e-4)
    assert "new file" in refusal(f"predict --ckpt_path {last} --input new*é --output new*é")


@pytest.mark.slow
def test_predict_names_the_digit_in_a_new_recording_once_the_corpus_is_gone():
    write_corpus("corpus", [12], [0, 1], 4)
    data = part("dynlearn.tasks.AudioMNISTDataModule", root="corpus", gain=20.0)
    solver = {"method": "heun", "dt": 0.02, "fused": True}
    name = config(data=data, system=part("dynlearn.Linear", nodes=6), solver=solver, lr=1.0)
    last = fit(f"--config {name} --trainer.max_steps 200 --model.optimizer Adam --model.lr 0.02")
    before = scores(f"test --ckpt_path {last}")
    shutil.rmtree("corpus")
    assert scores(f"test --ckpt_path {last}") == before == [dynlearn.load(last).score()]
    for digit in (0, 1):
        soundfile.write("new é.wav", utterance(12, digit, 40, 16000), 16000)
        assert f"digit {digit}" in run(f"predict --ckpt_path {last} --input 'new é.wav'")
    whole = Path("new é.wav").read_bytes()
    for content in (b"", whole[:30], whole[:44], whole[: len(whole) // 2]):
        Path("broken.wav").write_bytes(content)
        assert "broken.wav" in refusal(f"predict --ckpt_path {last} --input broken.wav")


def test_export_writes_arrays_and_an_edge_list():
    last = fit(f"--config {eager_config()} --ensemble.size 2")
    run(f"export --ckpt_path {last} --member 1 --output 'out é/net.npz'")
    run(f"export --ckpt_path {last} --member 1 --output 'out é/net.csv'")
    assert np.array_equal(np.load("out é/net.npz")["weight"], weight(last)[1])
    matrix = np.zeros((4, 4))
    for edge in (row for row in rows("out é/net.csv") if row["source"]):
        matrix[int(edge["target"]), int(edge["source"])] = float(edge["value"])
    assert np.array_equal(matrix, weight(last)[1])


@pytest.mark.parametrize(
    ("name", "kind", "variant"),
    [("forward", "ForwardSupervisor", "centred"), ("trace", "TraceSupervisor", "random_feedback")],
)
def test_a_named_supervisor_is_not_the_configs_variant_of_it(name, kind, variant):
    path = eager_config(supervisor=part(f"dynlearn.{kind}", **{variant: True}))
    printed = yaml.safe_load(run(f"fit --config {path} --supervisor {name} --print_config"))
    assert printed["model"]["supervisor"]["init_args"][variant] is False
