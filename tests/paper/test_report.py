"""The report of `dynlearn reproduce`: its page, and its figures."""

import base64
import dataclasses
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest
import torch
from recordings import write_corpus
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dynlearn
from dynlearn.analysis.theory import Theory
from dynlearn.analysis.verdicts import Verdict
from dynlearn.paper import figures, pictures, report, reproducing
from dynlearn.paper.figures import general, progress, tracking
from dynlearn.paper.figures.stages import Stages
from dynlearn.paper.pictures import render
from dynlearn.paper.reproducing import write_report
from dynlearn.plot.page import PageFigure
from dynlearn.runs import Config
from dynlearn.runs.jobs import Job, run_job
from dynlearn.runs.workers import Workers
from dynlearn.tasks import Lag, Task

HOSTILE = '../../<script>alert("x")</script> $\\frac{$ {{ 7 * 7 }}'
SHORT = "--trainer.max_steps 4 --model.solver.fused false --model.align_every 2"
AUDIO = "--data.speaker 1 --data.train_repetitions 1 --data.root {root}"
# Small and coarse: these need to be drawn, not to learn.
FAMILIES = {
    "linear_lag_two_way": "--model.solver.dt 0.4",
    "kuramoto_allostery": "--data.duration 1",
    "kuramoto_sync": "--model.solver.dt 0.5 --data.periods 1",
    "lif_target": "",
    "lif_audio": AUDIO,
    "lif_digits": AUDIO + " --data.digits [0,1,2] --model.system.nodes 20",
    "gate_xor": "--model.solver.dt 0.25",
    "ecology_fixation": "--model.system.nodes 4 --data.output 0 --data.duration 2 --data.starts 3 "
    "--model.solver.first_dt 0.25",
}
SHARED = ("lif_target", "gate_xor")  # which other tests train too


class Page(HTMLParser):
    def __init__(self, out):
        super().__init__()
        self.tags, self.parts = [], []
        self.source = (out / "report.html").read_text("utf-8")
        self.feed(self.source)
        self.text = " ".join(" ".join(self.parts).split())
        sources = (attributes["src"] for tag, attributes in self.tags if tag == "img")
        self.images = [base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in sources]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.parts.append(data)


class Here(Workers):
    """Works in this process, and remembers what it was given."""

    def __init__(self):
        super().__init__(1)
        self.stems = []

    def each(self, function, items):
        self.stems += [item[1] for item in items]
        return ((item, function(item)) for item in items)


def row(seed, status="finished", reason=None, **more):
    return {"seed": seed, "status": status, "reason": reason, "metrics": {}, **more}


def written(out, *verdicts, pool=None, command="dynlearn reproduce", theory=False):
    write_report(out, list(verdicts), command, pool, theory)
    return Page(out)


@pytest.fixture(scope="module")
def train(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs")
    root = write_corpus(out / "audio", [1], range(3), 2)
    done = {}

    def train(name):
        if name not in done:
            options = [part.format(root=root) for part in f"{SHORT} {FAMILIES[name]}".split()]
            (found,) = run_job(Job(Config.parse(["-c", name, *options]), (0,), out))
            assert found["status"] == "finished", found["reason"]
            done[name] = {**found, "checkpoint": str(out / found["checkpoint"])}
        return dict(done[name])

    return train


@pytest.mark.parametrize(
    "name", [n if n in SHARED else pytest.param(n, marks=pytest.mark.slow) for n in FAMILIES]
)
def test_every_family_of_tasks_has_a_figure_of_its_own(name, train):
    network = dynlearn.load(train(name)["checkpoint"])
    for draw in figures.figures_for(network.task).values():
        assert draw is not general.draw
        draw(figure := PageFigure(), Stages(network, 4), network.task)
        assert sum(len(axes.lines) for axes in figure.axes) >= 3
        for _, _, *kinds, _ in figure.table[1:]:  # the census accounts for every start
            assert sum(float(share[:-1]) for share in kinds) == pytest.approx(100, abs=0.3)


def test_a_users_task_is_drawn_like_its_parent_or_against_its_target(train):
    network = dynlearn.load(train("lif_target")["checkpoint"])
    trial = network.task.trial(0)

    class Mine(Task):
        def trial(self, step):
            return trial

        def trials(self, split):
            return {"$\\frac{$": trial}

    assert figures.figures_for(type("MyLag", (Lag,), {})()) == {"": tracking.draw}
    network.task = Mine()
    (draw,) = figures.figures_for(network.task).values()
    assert render("mine", draw, Stages(network, 4), network.task).image.startswith(b"\x89PNG")
    draw(figure := PageFigure(), Stages(network, 4), network.task)
    before, after = (axes.lines[0].get_ydata() for axes in figure.axes)
    assert after == pytest.approx(network.run(trial).states[:, 0, -1].numpy())
    assert before == pytest.approx(network.run(trial, network.snapshot(0)).states[:, 0, -1].numpy())


def test_the_page_is_self_contained_and_its_figures_are_files_and_in_tensorboard(train, tmp_path):
    page = written(tmp_path, Verdict("lif_target", [train("lif_target")]), pool=Here())
    names = ["overview", "lif_target", "lif_target.training"]
    assert page.images == [(tmp_path / "figures" / f"{name}.png").read_bytes() for name in names]
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "object"}
    links = [value for _, found in page.tags for k, value in found.items() if k in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert "url(" not in page.source and "@import" not in page.source
    board = EventAccumulator(str(tmp_path / "runs" / "report.figures")).Reload()
    assert [board.Images(f"figures/{n}")[0].encoded_image_string for n in names] == page.images


def test_hostile_text_stays_text_and_figures_stay_in_their_folder(train, tmp_path):
    out = tmp_path / "a" / "b"
    rows = [row(5, "error", HOSTILE), train("lif_target")]
    verdict = Verdict(HOSTILE, rows, question=HOSTILE, paper=HOSTILE)
    page = written(out, verdict, pool=Here(), command=HOSTILE + "\udcff")
    assert "script" not in {tag for tag, _ in page.tags}
    assert page.text.count(HOSTILE) == 6  # command, summary, heading, question, claim, reason
    assert [path.parent for path in tmp_path.rglob("*.png")] == [out / "figures"] * 2


def test_names_that_clean_up_alike_keep_separate_files():
    names = ["a b", "a/b", "A_B", "overview", "", "x" * 500]
    stems = report.stems([Verdict(name, [row(0)]) for name in names])
    assert len({"overview", *map(str.lower, stems)}) == len(names) + 1
    assert all(0 < len(stem) < 100 for stem in stems)


def test_skipped_and_diverged_runs_are_shown_with_their_reasons(tmp_path):
    rows = [row(0, "diverged", "It blew up."), row(1, metrics={"error": 0.02}, speaker=[36])]
    rows += [row(2, metrics={"error": 0.04})]
    skipped = Verdict("audio", [row(k, "skipped", "No recordings.") for k in (0, 1)], "error < 1")
    text = written(tmp_path, Verdict("lag", rows, "error < 0.03", 0.8), skipped).text
    assert "lag FAIL 1 of 3 error 0.04" in text
    assert "error 0.04 0.02 0.04" in text  # the median counts the run that diverged
    assert "Seed 0: diverged. It blew up." in text and "Speaker 36" in text
    assert "Seeds 0, 1: skipped. No recordings." in text
    assert not (tmp_path / "figures").exists()


def test_the_rows_that_the_first_release_wrote_are_shown():
    results = Path(__file__).parents[1] / "data/stored/ab072b8/out/results.json"
    rows = json.loads(results.read_bytes())
    verdicts = [
        Verdict(name, [row for row in rows if row["experiment"] == name], "error < 1.0", 0.8)
        for name in ("plain", "diverging")
    ]
    page = report.page(verdicts, "dynlearn reproduce", {})
    assert [row["status"] for row in rows] == ["finished"] * 2 + ["diverged"] * 2
    for row in rows:
        shown = f"{row['metrics']['error']:.3g}" if row["metrics"] else row["reason"].split(";")[0]
        assert shown in page


def test_par_and_the_wiring_claims_are_counted_over_seeds(tmp_path):
    measured = [(1.0, 0.9, False), (-2.0, -0.3, True), (3.0, 0.3, True), (None, None, True)]
    rows = [
        row(k, mean_inner=inner, alignment={"weight/hidden": cosine})
        | {"wiring": {"both": {"before": k == 0, "after": held}}}
        for k, (inner, cosine, held) in enumerate(measured)
    ]
    text = written(tmp_path, Verdict("net", rows)).text
    assert "positive on 2 of 3 seeds" in text and "weight/hidden 0.3 " in text
    assert "both of these hold 1 of 4 3 of 4" in text


def test_the_first_seed_that_finished_is_drawn_and_not_the_best():
    rows = [row(0, "diverged"), row(1, metrics={"error": 9.0}), row(2, metrics={"error": 0.0})]
    assert report.drawn_row(Verdict("net", rows, "error < 1"))["seed"] == 1


def test_a_figure_is_drawn_again_only_if_its_checkpoint_changed_and_its_file_is_restored(
    train, tmp_path, monkeypatch
):
    def named(stem, network, *_):
        return [report.Picture(stem, "Caption.", type(network.system).__name__.encode())], {}

    def redrawn():
        verdict = Verdict("net", [train("lif_target") | {"checkpoint": "last.ckpt"}])
        pool = Here()
        assert len(written(tmp_path, verdict, pool=pool).images) == 1
        return bool(pool.stems)

    monkeypatch.setattr(pictures, "draw_network", named)
    monkeypatch.setattr(pictures, "log", lambda *_: None)
    shutil.copy(train("lif_target")["checkpoint"], tmp_path / "last.ckpt")
    assert redrawn() and not redrawn()
    shutil.copy(train("gate_xor")["checkpoint"], tmp_path / "last.ckpt")
    assert redrawn() and not redrawn()
    (tmp_path / "figures" / "net.png").write_bytes(b"damaged")
    assert not redrawn()
    assert [(tmp_path / "figures" / "net.png").read_bytes()] == Page(tmp_path).images


def test_a_figure_that_fails_becomes_a_note_and_spares_the_others(train, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "figures_for", lambda task: {"": lambda *_: 1 / 0})
    lost = Verdict("lost", [train("lif_target") | {"checkpoint": "gone.ckpt"}])
    page = written(tmp_path, lost, Verdict("net", [train("lif_target")]), pool=Here())
    assert "lost could not be drawn" in page.text and "gone.ckpt" in page.text
    assert "net could not be drawn. ZeroDivisionError" in page.text
    assert page.images == [(tmp_path / "figures" / "net.training.png").read_bytes()]


def test_curves_that_were_never_measured_are_said_to_be_so():
    progress.draw(figure := PageFigure(), {"train/cost": ([0], [0.0])})
    assert [text.get_text() for text in figure.axes[1].texts] == ["not measured"]


def test_the_overview_has_costs_and_alignments_apart_and_on_common_scales():
    curves = {
        name: {"train/cost": ([0, 9], [k, k / 10**k]), "alignment/all": ([0, 9], [1, -1 / k])}
        for k, name in enumerate([*progress.OVERVIEW][:5], 1)
    }
    progress.draw_overview(figure := PageFigure(), curves)
    shown = [axes for axes in figure.axes if axes.get_visible()]
    costs = [axes for axes in shown if axes.get_yscale() == "log"]
    cosines = [axes for axes in shown if axes not in costs]
    assert [axes.lines[0].get_ydata()[1] for axes in costs] == pytest.approx(
        [0.1, 0.01, 1e-3, 1e-4, 1e-5]
    )
    assert [axes.lines[1].get_ydata()[1] for axes in cosines] == [-1 / k for k in range(1, 6)]
    assert len({axes.get_ylim() for axes in shown}) == 2


@pytest.mark.slow
def test_the_tanks_figure_has_units_and_states_the_test_score(tmp_path):
    rows = (f"{3 + k % 5},{3 + k % 7},{5 + k % 2},{4 + k % 3},{'' if k else 4}" for k in range(60))
    (tmp_path / "cascaded_tanks.csv").write_text("\n".join(["uEst,uVal,yEst,yVal,Ts", *rows]))
    options = f"{SHORT} --trainer.max_steps 1 --model.solver.dt 4 --model.align_every 0".split()
    config = Config.parse(["-c", "cascaded_tanks", *options, "--data.root", str(tmp_path)])
    (found,) = run_job(Job(config, (0,), tmp_path))
    network = dynlearn.load(tmp_path / found["checkpoint"])
    figures.figures_for(network.task)[""](figure := PageFigure(), Stages(network, 1), network.task)
    after = figure.axes[-1]
    assert (after.get_xlabel(), after.get_ylabel()) == ("time (s)", "level (V)")
    assert after.get_title("right") == f"RMS error {found['metrics']['rmse']:.3g} V"


@pytest.mark.slow
def test_the_theory_has_its_figure_and_its_metrics(tmp_path, monkeypatch):
    # Made-up curves: the real ones take seconds, and have tests of their own.
    curves = {field.name: torch.tensor([0.01, 0.1, 1.0]) for field in dataclasses.fields(Theory)}
    curves |= dict.fromkeys(["linear_simulated", "linear_predicted"], torch.ones(3, 3))
    theory = Theory(**curves | {"lif_t_star": 0.05, "metrics": {"printed_error": 0.875}})
    for module in (reproducing, pictures):
        monkeypatch.setattr(module, "alignment_theory", lambda: theory)
    for out, pool in ((tmp_path / "bare", None), (tmp_path, Here())):
        page = written(out, pool=pool, theory=True)
        assert json.loads((out / "alignment_theory.json").read_text()) == theory.metrics
        assert "printed_error 0.875" in page.text
    assert page.images == [(tmp_path / "figures" / "alignment_theory.png").read_bytes()]
