"""What `dynlearn.plot` draws, read back from its figures."""

import base64
import copy
import io
import os
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from matplotlib import pyplot
from PIL import Image
from torch import nn

import dynlearn as dl
from dynlearn import plot
from dynlearn.plot.frames import Frames
from dynlearn.tasks import Classification, Tracking, TrackingStream
from dynlearn.training import Learner, Trained

matplotlib.use("agg")
SOLVER = dl.Solver("rk4", dt=0.1)
ODD = ["$\\frac{$", "_low", "a $b$"]


class Decay(dl.System):
    """x = x(0) exp(-rate t), with no couplings."""

    def __init__(self, nodes=3):
        super().__init__(nodes)
        self.rate = nn.Parameter(torch.arange(1.0, nodes + 1))

    def forward(self, t, x):
        return -self.rate * x


class Matrix(dl.System):
    def __init__(self, matrix, transposed=False):
        super().__init__(len(matrix))
        self.matrix, self.transposed = nn.Parameter(torch.tensor(matrix)), transposed

    def forward(self, t, x):
        return x @ (self.matrix if self.transposed else self.matrix.T) - x


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fitted(system, task, steps, **settings):
    learner = Learner(system, **{"solver": dl.Solver("heun", dt=0.25), "align_every": 2} | settings)
    quiet = dict.fromkeys(["enable_checkpointing", "enable_progress_bar", "logger"], False)
    trainer = Trainer(
        max_steps=steps, log_every_n_steps=1, accelerator="cpu", enable_model_summary=False, **quiet
    )
    trainer.fit(learner, task)
    return Trained(learner)


@pytest.fixture(scope="module")
def trained():
    return fitted(dl.Linear(4, seed=0), Tracking(duration=2.0, output=2), 4, validate_every=2)


@pytest.fixture(scope="module")
def streamed():
    task = TrackingStream(force=1.0, events=[dl.Cut(2.0, share=0.3)], seed=0)
    return fitted(dl.Linear(3, seed=0), task, 4)


def decayed(target=None, start=1.0, system=None, solver=SOLVER):
    trial = dl.Trial(2.0, target=target, start=start)
    return dl.simulate(system or Decay(), trial, solver), trial


def points(line):
    """The points of a line that are drawn."""
    return (xy := line.get_xydata())[np.isfinite(xy).all(1)]


def legend(figure):
    texts = figure.axes[0].get_legend().get_texts()
    return [text.get_text().lstrip("\N{ZERO WIDTH SPACE}") for text in texts]


def shaded(figure):
    paths = [path for each in figure.axes[0].collections for path in each.get_paths()]
    return np.array([(p.vertices[:, 0].min(), p.vertices[:, 0].max()) for p in paths])


def edges(figure):
    """Each edge's colour, by the nodes at which it starts and ends."""
    drawn = figure.axes[0].collections
    dots = next(c for c in drawn if type(c).__name__ == "PathCollection").get_offsets()
    ends = ([np.hypot(*(dots - s[k]).T).argmin() for k in (0, -1)] for s in drawn[0].get_segments())
    return dict(zip(map(tuple, ends), drawn[0].get_colors()[:, :3], strict=True))


def assert_edges(figure, expected):
    """Reads each colour off the figure's own colour bar."""
    bar = figure.axes[0].child_axes[0].collections[-1]
    found = edges(figure)
    assert found.keys() == expected.keys()
    for pair, value in expected.items():
        assert found[pair] == pytest.approx(bar.to_rgba(float(value))[:3], abs=0.02), pair


def off_diagonal(matrix):
    return {(b, a): value for (a, b), value in np.ndenumerate(matrix.detach()) if a != b}


def marked(figure, label):
    dots = [c for c in figure.axes[0].collections if type(c).__name__ == "PathCollection"]
    (own,) = (each.get_offsets() for each in dots if each.get_label() == label)
    return [int(np.hypot(*(dots[0].get_offsets() - xy).T).argmin()) for xy in own]


def test_an_output_is_drawn_with_its_target_and_the_time_outside_the_window_is_shaded():
    figure = plot.run(*decayed(dl.Target(1, dl.Sine(), window=(0.5, 1.5))))
    output, target = map(points, figure.axes[0].lines[:2])
    assert output[:, 1] == pytest.approx(np.exp(-2 * output[:, 0]), abs=1e-4)
    assert target[:, 1] == pytest.approx(np.sin(target[:, 0]))
    assert (target[0, 0], target[-1, 0]) == (0.5, 1.5)
    assert shaded(figure).tolist() == [[0, 0.5], [1.5, 2]]
    assert legend(figure) == ["node 1", "target", "not scored"]


def test_targets_at_instants_are_dots_for_the_item_that_is_asked_for():
    wanted = dl.Sampled([0.5, 1.0], [[[1, 2], [3, 4]], [[5, 6], [7, 8]]])
    figure = plot.run(*decayed(dl.Target([0, 2], wanted, times=[0.5, 1.0]), [[1], [5]]), item=1)
    _, first, output, second = figure.axes[0].lines[:4]
    assert points(first).tolist() == [[0.5, 3], [1, 7]] and first.get_marker() == "o"
    assert points(second).tolist() == [[0.5, 4], [1, 8]]
    assert output.get_ydata() == pytest.approx(5 * np.exp(-3 * output.get_xdata()), abs=1e-3)
    assert not len(shaded(figure))


def test_a_gap_is_left_out():
    series = dl.Sampled([0, 0.5, 1, 1.5, 2], [1, 1, np.nan, 1, 1])
    for at_samples, wanted in (True, [0, 5, 15, 20]), (False, np.r_[0:8, 13:21]):
        figure = plot.run(*decayed(dl.Target(0, series, at_samples=at_samples)))
        assert 10 * points(figure.axes[0].lines[1])[:, 0] == pytest.approx(wanted)


def test_a_readout_is_drawn_in_place_of_its_nodes():
    (system := Decay()).learn_readout(2, seed=0)
    figure = plot.run(*decayed(dl.Target([0, 1], 0.5, cost=dl.Readout()), system=system))
    times, drawn = points(figure.axes[0].lines[0]).T
    weight = system.interface.readout.weight.detach().numpy()[0]
    assert drawn == pytest.approx(np.exp(-times[:, None] * [1, 2]) @ weight, abs=1e-4)
    assert legend(figure) == ["readout", "target"]


def test_without_a_target_the_states_are_drawn_by_name_and_odd_names_stay_text():
    system = dl.Springs(3, stiffness=0.0, damping=0.0)
    system.name_nodes(ODD)
    run = dl.simulate(system, dl.Trial(1.0, start={"x": [1, 2, 3]}), SOLVER)
    figure = plot.run(run, nodes=["_low", 0], variable="v")
    times, velocity = points(figure.axes[0].lines[0]).T
    assert velocity == pytest.approx(-2 * np.sin(times), abs=1e-4)
    assert legend(figure) == ["_low: v", "\\$\\frac{\\$: v"]
    for each in (plot.run(run), plot.network(system), plot.confusion(ODD, ODD)):
        each.canvas.draw()  # which raises for mathematics that cannot be parsed


def test_time_is_logarithmic_on_request_and_on_a_graded_grid():
    graded = decayed(solver=dl.Solver(dt=0.2, first_dt=1e-5, growth=2.0))[0]
    assert plot.run(graded).axes[0].get_xlim() == pytest.approx((1e-5, 2))
    figures = plot.run(graded), plot.run(graded, log_time=False), plot.run(decayed()[0])
    figures += (plot.run(decayed()[0], log_time=True),)
    assert [each.axes[0].get_xscale() for each in figures] == ["log", "linear", "linear", "log"]


def test_mistakes_are_named_and_leave_no_figure(trained):
    run, trial = decayed(dl.Target(0, 0.5))
    ensemble, system = dl.Ensemble([Decay(), Decay()]), trained.system

    def against(*args, **kwargs):
        return plot.run(run, trial.replace(target=dl.Target(*args, **kwargs)))

    mistakes = {
        r"order is plot.run\(run, trial\)": lambda: plot.run(trial, run),
        "ends at t = 2, and the trial at 3": lambda: plot.run(run, trial.replace(duration=3.0)),
        "batch of 1, and the trial of 2": lambda: plot.run(run, trial.replace(start=[[0], [1]])),
        "not of this trial. Node 5": lambda: against(5, 0.5),
        "instants": lambda: against(0, 0.5, times=[1.0]),
        "ensemble of 2": lambda: plot.run(dl.simulate(ensemble, trial, SOLVER), trial),
        "item is 1": lambda: plot.run(run, item=1),
        "out of range": lambda: plot.run(run, nodes=7),
        "one matplotlib Axes": lambda: plot.run(run, ax=[]),
        "Pick one member": lambda: plot.network(ensemble),
        "same object": lambda: plot.network(system, before=system),
        "other nodes, edges": lambda: plot.network(system, before=dl.Linear(5)),
        r"steps are \[0, 1, 2, 4\]": lambda: plot.network(trained, before=3),
        "Did you mean 'weight'": lambda: plot.network(system, parameter="wieght"),
        "makes a Trained": lambda: plot.learning(trained.learner),
        "val/error": lambda: plot.learning(trained, "accuracy"),
        "without classes": lambda: plot.confusion(trained),
        "2 labels and 1 answers": lambda: plot.confusion([0, 1], [0]),
        "argmax": lambda: plot.confusion([0, 1], np.eye(2)),
        "not of this system": lambda: plot.animation(run, system=system),
        "end it in .gif": lambda: plot.animation(run, path="run.mp4"),
        "within 0 to 2": lambda: plot.animation(run, window=(1, 3)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(dl.InputError, match=message):
            mistake()
    assert not pyplot.get_fignums()


def test_a_trained_network_shows_its_change_or_its_values_and_marks_its_ends(trained):
    figure, weight = plot.network(trained), trained.system.weight
    assert_edges(figure, off_diagonal(weight - dl.Linear(4, seed=0).weight))
    assert (marked(figure, "input"), marked(figure, "output")) == ([0], [2])
    assert_edges(plot.network(trained, values=True), off_diagonal(weight))
    assert_edges(plot.network(trained, before=2), off_diagonal(weight - trained.snapshot(2).weight))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_plain_matrix_is_drawn_in_the_direction_in_which_the_field_uses_it(transposed):
    system = Matrix([[0.0, 0, 0], [2, 0.5, 0], [0, -1, 0]], transposed)
    expected = {(0, 1): 2, (1, 1): 0.5, (1, 2): -1}
    assert_edges(plot.network(system), {k[:: 1 - 2 * transposed]: v for k, v in expected.items()})


def test_a_logarithm_on_an_edge_list_changes_by_its_value():
    system = dl.Linear(3, dl.EdgeList([("a", "b"), ("c", "b")]), weight=[1.0, -4.0])
    system.learn_logarithm("weight")
    before = copy.deepcopy(system)
    system.parametrizations.weight.original.data += np.log(2)
    assert_edges(figure := plot.network(system, before=before), {(0, 1): 1, (2, 1): -4})
    assert [text.get_text() for text in figure.axes[0].texts] == ["a", "b", "c"]


def test_layers_are_joined_as_their_weights_say():
    figure = plot.network(system := dl.Layered([2, 3, 1], seed=0))
    first, second = (w.detach() for w in system.weight)
    expected = {(b, 2 + a): first[a, b] for a in range(3) for b in range(2)}
    assert_edges(figure, expected | {(2 + b, 5): second[0, b] for b in range(3)})
    assert (marked(figure, "input"), marked(figure, "output")) == ([0, 1], [5])


def test_a_large_dense_network_is_a_matrix():
    system = dl.Linear(40, seed=0)
    drawn = plot.network(system).axes[0].images[0].get_array()
    assert drawn.filled(0) == pytest.approx(system.weight.detach().numpy())


def test_if_only_the_nodes_learn_they_are_coloured():
    before, after = (dl.Kuramoto(3, omega=w, tunable=["omega"], seed=0) for w in (1.0, [1, 2, 0]))
    (axes,) = plot.network(after, before=before).axes
    colours = axes.child_axes[0].collections[-1].to_rgba(np.array([0.0, 1, -1]))
    assert axes.collections[-1].get_facecolors() == pytest.approx(colours)


def test_a_system_without_couplings_shows_its_parameters():
    (after := Decay()).rate.data *= 2
    (axes,) = plot.network(after, before=Decay()).axes
    assert [line.get_xdata().tolist() for line in axes.lines] == [[1, 2, 3], [2, 4, 6]]
    assert [text.get_text() for text in axes.get_yticklabels()] == [f"rate[{k}]" for k in range(3)]
    assert plot.parameters(Decay(40)).axes[0].lines[0].get_xdata().tolist() == [*range(1, 41)]


def test_the_curves_are_those_of_the_training(trained):
    trial, solver = trained.task.trial(0), trained.learner.solver
    untrained = dl.Linear(4, seed=0)
    contrast = dl.ForwardSupervisor()(untrained, trial, solver)
    figure = plot.learning({"a": trained, "$b": trained})
    steps, costs = points(figure.axes[0].lines[1]).T
    assert steps.tolist() == [0, 1, 2, 3] and costs[0] == pytest.approx(float(contrast.cost))
    assert legend(figure) == ["a", "\\$b"]
    errors = points(plot.learning(trained, "error").axes[0].lines[0])
    assert errors[-1] == pytest.approx([4, trained.score("val")["error"]])
    descent = -dl.exact_gradient(untrained, trial, solver)["weight"]
    cosine = torch.cosine_similarity(contrast.update["weight"].flatten(), descent.flatten(), 0)
    figure = plot.alignment(trained, groups=True)
    assert points(figure.axes[0].lines[1])[0] == pytest.approx([0, float(cosine)], abs=0.05)
    assert legend(figure) == ["all", "weight", "weight/output", "weight/hidden"]


def test_a_stream_shows_its_error_against_time(streamed, trained):
    twin, own, cut = (figure := plot.learning(streamed)).axes[0].lines
    assert own.get_xdata() == pytest.approx([0.5, 1.5, 2.5, 3.5]) and cut.get_xdata()[0] == 2
    assert own.get_ydata() == pytest.approx(streamed.error_curve().error)
    assert twin.get_ydata() == pytest.approx(streamed.error_curve().frozen_error)
    assert legend(figure) == ["frozen twin", "learning", "Cut"]
    assert marked(plot.network(streamed), "output") == [2]
    with pytest.raises(dl.InputError, match="No alignment"):
        plot.alignment(streamed)
    with pytest.raises(dl.InputError, match="draw them apart"):
        plot.learning({"stream": streamed, "trials": trained})


def test_a_trained_without_its_task_is_still_drawn(trained):
    (bare := copy.copy(trained)).task = None
    trial = trained.task.trial(0)
    assert edges(plot.network(bare)).keys() == edges(plot.network(trained)).keys()
    for figure in (plot.learning(bare), plot.alignment(bare), plot.run(bare, trial)):
        assert any(len(points(line)) > 1 for line in figure.axes[0].lines)
    for function in (plot.run, plot.animation, plot.confusion):
        with pytest.raises(dl.InputError, match="no task"):
            function(bare)


def test_a_confusion_matrix_has_a_row_for_each_true_class():
    (axes,) = plot.confusion(torch.tensor([7, 7, 7, 2]), np.array([7, 2, 2, 2.0])).axes
    assert axes.images[0].get_array().tolist() == [[1, 0], [2, 1]]
    assert [text.get_text() for text in axes.get_yticklabels()] == ["2", "7"]
    assert "0.500" in axes.get_title("left")
    (axes,) = plot.confusion(["b"], ["a"], classes=["b", "c", "a"]).axes
    assert axes.images[0].get_array()[0].tolist() == [0, 0, 1]


def test_a_stated_accuracy_is_the_test_score_also_if_the_training_solver_disagrees():
    from dynlearn.paper.figures import classification
    from dynlearn.paper.figures.stages import Stages
    from dynlearn.plot.page import PageFigure

    x = np.random.default_rng(0).normal(size=(80, 4))
    y = np.where(x[:, 0] > 0, "up", "down")
    task = Classification(x=x[:20], y=y[:20], x_test=x[20:], y_test=y[20:], force=1.0, seed=0)
    coarse = {"solver": dl.Solver("euler", dt=1.0), "scorer": SOLVER, "align_every": 0}
    network = fitted(dl.Linear(4, leak=2.0, seed=1), task, 1, lr=1e-3, **coarse)
    accuracy = network.score("test")["accuracy"]
    assert task.score(network.system, network.run, "test")["accuracy"] != accuracy
    classification.draw(report := PageFigure(), Stages(network, 1), task)
    for figure in (plot.confusion(network), report):
        (axes,) = (axes for axes in figure.axes if axes.images)
        counts = axes.images[0].get_array()
        assert counts.sum(1).tolist() == [(y[20:] == name).sum() for name in ("down", "up")]
        assert counts.trace() / 60 == accuracy and f"{accuracy:.3f}" in axes.get_title("left")


def test_masses_move_in_their_plane_and_the_gif_has_every_frame(tmp_path):
    rest = [[0.0, 0.0], [2.0, 0.0]]
    system = dl.SpringNetwork(2, [(0, 1)], rest, pins=[0], stiffness=1.0, drag=0.0)
    run = dl.simulate(system, dl.Trial(2.0, start={"x": [0, 0.1]}), SOLVER)
    figure = plot.animation(run, system=system, frames=5, magnify=3, path=tmp_path / "a.gif")
    for frame in (4, 0, 1):  # it rests on the last frame, and a window's timer goes round
        (spring,) = figure.axes[0].collections[0].get_segments()
        assert spring.ravel() == pytest.approx([0, 0, 2 + 0.3 * np.cos(frame / 2), 0], abs=1e-4)
        Frames.of(figure).timer.callbacks[0][0]()
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 5 and gif.convert("RGB").getpixel((0, 0)) == (255, 255, 255)
    assert [path.name for path in tmp_path.iterdir()] == ["a.gif"]


def test_other_systems_show_their_states_on_the_network_or_as_heights():
    system = dl.Linear(3, weight=0.0, leak=[1.0, 2.0, 3.0])
    run, expected = decayed(system=system)[0], np.exp(-0.55 * np.arange(1, 4))
    (axes,) = plot.animation(run, system=system, window=(0, 0.55), frames=2).axes
    colours = axes.child_axes[0].collections[-1].to_rgba(expected)
    assert axes.collections[-1].get_facecolors() == pytest.approx(colours, abs=0.02)
    (axes,) = plot.animation(run, window=(0, 0.55), frames=2).axes
    assert axes.lines[0].get_ydata() == pytest.approx(expected, abs=0.003)


def test_with_ax_nothing_else_is_touched(trained):
    figure = pyplot.figure()
    *own, spare = figure.subfigures(1, 2)[0].subplots(8)
    settings, current = dict(matplotlib.rcParams), pyplot.gca()
    functions = plot.run, plot.network, plot.parameters, plot.learning, plot.alignment
    for function, ax in zip((*functions, plot.animation), own, strict=False):
        assert function(trained, ax=ax) is figure and ax.has_data()
    assert plot.confusion([0], [1], ax=own[-1]) is figure
    assert figure.axes == [*own, spare] and not spare.has_data() and pyplot.gca() is current
    assert dict(matplotlib.rcParams) == settings and pyplot.get_fignums() == [figure.number]


@pytest.mark.slow
def test_runs_and_networks_need_no_lightning_and_no_display(tmp_path):
    code = """if True:
        import sys, dynlearn as dl
        system = dl.Linear(3, seed=0)
        trial = dl.Trial(0.1, target=dl.Target(0, 1.0))
        dl.plot.run(dl.simulate(system, trial), trial).savefig("run.png")
        dl.plot.network(system)
        assert "lightning" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_notebook_shows_each_figure_once(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    cells = [
        "import dynlearn as dl\nrun = dl.simulate(dl.Linear(2), dl.Trial(0.1, start=1.0))\n"
        "dl.plot.run(run)",
        "figure = dl.plot.run(run)",
        "dl.plot.run(run)\ndl.plot.run(run)",
        "import matplotlib.pyplot as plt\ndl.plot.run(run, ax=plt.subplots()[1])",
        "dl.plot.animation(run, frames=3)",
        "film = dl.plot.animation(run, frames=3)",
        "1",
    ]
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    nbclient.NotebookClient(book, timeout=120).execute(cwd=tmp_path, env=environment)
    shown = [[o.data for o in c.outputs if "image/png" in o.get("data", {})] for c in book.cells]
    assert [*map(len, shown)] == [1, 1, 2, 1, 1, 1, 0]
    for (data,) in shown[4:6]:
        gif = base64.b64decode(data["text/html"].split("base64,")[1].split('"')[0])
        assert Image.open(io.BytesIO(gif)).n_frames == 3
