"""Signals that arrive in pieces: from a generator, or from a long table."""

import itertools
import tracemalloc

import cases
import numpy as np
import pytest
import torch

import dynlearn as dl
from dynlearn.datasets import pieces, read_pieces, read_table

SOLVER = dl.Solver("heun", 0.05, fused=True)
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 100))
TIMES -= TIMES[0]
VALUES = np.stack([3 * np.sin(TIMES), np.cos(TIMES)], 1)


def in_pieces(size, values=VALUES):
    if size == 0:
        return zip(TIMES, values, strict=True)
    return ((TIMES[k : k + size], values[k : k + size]) for k in range(0, len(TIMES), size))


def run_on(force, target):
    stream = dl.Stream([dl.Force(0, force)], dl.Target(3, target))
    return dl.ContinuousRun(dl.Linear(4, seed=0), stream, dl.ForwardSupervisor(), SOLVER)


def to_the_end(run, duration=0.7):
    total = 0
    while not run.ended:
        total = total + run.advance(duration).update["weight"]
    return total


@pytest.mark.parametrize("size", [0, 1, 7, 100])
def test_a_generator_plays_as_the_whole_series_would_and_ends_with_it(size):
    signal = dl.Streamed(in_pieces(size))
    run = run_on(signal.channels(0), lambda t: signal.channels(1)(t - 0.9))
    update = to_the_end(run)
    assert TIMES[-1] - 0.05 < run.time <= TIMES[-1]
    wanted = dl.Sampled(TIMES, VALUES[:, 1])
    inputs = [dl.Force(0, dl.Sampled(TIMES, VALUES[:, 0]))]
    trial = dl.Stream(inputs, dl.Target(3, lambda t: wanted(t - 0.9))).trial(run.time)
    whole = dl.ForwardSupervisor()(run.system, trial, SOLVER)
    assert cases.distance({"weight": update}, whole.update) < 1e-9
    with pytest.raises(dl.EndOfStreamError, match="ends at t = "):
        run.advance(1.0)


def test_a_new_generator_is_wound_forward_to_a_saved_run():
    def made():
        signal = dl.Streamed(in_pieces(0))
        return run_on(signal.channels(0), lambda t: signal.channels(1)(t - 0.9))

    first, second = made(), made()
    first.advance(6.0)
    second.load_state_dict(first.state_dict())
    assert to_the_end(second).equal(to_the_end(first))


def test_a_function_can_start_again_and_a_generator_says_that_it_cannot():
    at = torch.tensor([5.0], dtype=torch.float64)
    again, once = (dl.Streamed(s).channels(0) for s in (lambda: in_pieces(3), in_pieces(3)))
    for signal in (again, once):
        to_the_end(run_on(signal, 1.0))
    assert float(again(at)) == pytest.approx(np.interp(5.0, TIMES, VALUES[:, 0]))
    with pytest.raises(dl.InputError, match="cannot go back"):
        once(at)


def test_a_generator_that_fails_does_not_pass_for_ended():
    def failing():
        yield from itertools.islice(in_pieces(10), 2)
        raise OSError("the cable fell out")

    run = run_on(dl.Streamed(failing()).channels(0), 1.0)
    with pytest.raises(OSError, match="cable"):
        to_the_end(run)
    with pytest.raises(dl.InputError, match="failed earlier"):
        to_the_end(run)


def test_a_targets_gaps_are_not_scored_and_an_inputs_are_refused():
    values = VALUES.copy()
    values[30:, 1] = np.nan
    signal = dl.Streamed(lambda: in_pieces(7, values))
    run = run_on(signal.channels(0), signal.channels(1, gaps=True))
    assert run.advance(TIMES[31]).cost > 0
    stretch = run.advance(1.0)
    assert stretch.cost == 0 and stretch.error.isnan()
    with pytest.raises(dl.InputError, match="has no value near t = "):
        to_the_end(run_on(signal.channels(1), 1.0))
    inside = signal.channels(1, gaps=True)
    with pytest.raises(dl.InputError, match=r"weight=signal\.known"):
        to_the_end(run_on(1.0, lambda t: 2 * inside(t)))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([([0, 1], [0, 0]), ([0, 1], [0, 0])], "times must rise, also from piece to piece"),
        ([([0, 1], [0, 0]), ([2], [[0, 0]])], "changes its number of channels"),
        ([([0, 1], [0, 0, 0])], "values of shape"),
        ([([0, 1], [0, np.inf])], "infinite"),
        ([1.0, 2.0], r"yields \(times, values\)"),
        ([([1.7e9, 1.7e9 + 1], [0, 1])], "count its times from the start of the run"),
        ([], "fewer than two samples"),
    ],
)
def test_a_faulty_source_is_named(source, message):
    with pytest.raises(dl.InputError, match=message):
        run_on(dl.Streamed(source), 1.0).advance(3.0)


def test_an_endless_generator_takes_no_more_memory_for_a_longer_run():
    def endless():
        for k in itertools.count():
            t = k + np.arange(1000) / 1000
            yield t, np.sin(t)

    def peak(stretches):
        tracemalloc.reset_peak()
        for _ in range(stretches):
            run.advance(10.0)
        return tracemalloc.get_traced_memory()[1]

    run = run_on(dl.Streamed(endless()), 1.0)
    run.advance(10.0)
    tracemalloc.start()
    try:
        short, long = peak(5), peak(50)
    finally:
        tracemalloc.stop()
    assert long < 1.2 * short


def stamp(k):
    return f"2024-02-{28 + (k >= 40)} {(1400 + k) // 60 % 24:02d}:{(1400 + k) % 60:02d}:00.5"


TABLES = {
    "plain": ("time,x,y\n", lambda k: f"{k / 8},{k},{-k}\n", "", {}),
    "titled": ("Run 7\n\nTime;X;y\ns;V;V\n", lambda k: f"{k},25;{k};1,{k:03d}\n", "\nEnd\n", {}),
    "commented": ("time x y\n", lambda k: f"{k} {k} 1\n" + "# µ\n\n" * (k % 3), "", {}),
    "quoted": ("time,x,y,note\n", lambda k: f'{k},{k},1,"a\nb\nc"\n', "", {}),
    "dated": ("time,x,y\n", lambda k: f"{stamp(k)},{k},1\n", "", {}),
    "periodic": ("x,y,dt\n", lambda k: f"{k},1,{'' if k else 0.5}\n", "", {"period": "dt"}),
    "headless": ("", lambda k: f"{k}\t{k}\t1\n", "", {"names": ["time", "x", "y"]}),
    "totalled": ("label,time,x,y\n", lambda k: f"a,{k},{k},1\n", "Total,4950,4950,100\n", {}),
}


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "WHOLE_BYTES", 0)
    monkeypatch.setattr(pieces, "LINES", 11)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", TABLES)
def test_a_tables_pieces_are_the_whole_table(tmp_path, form, encoding):
    top, row, bottom, options = TABLES[form]
    path = tmp_path / "long.csv"
    path.write_text(top + "".join(map(row, range(100))) + bottom, encoding, newline="\r\n")
    whole = read_table(path, ["x", "y"], **options)
    parts = list(read_pieces(path, ["x", "y"], **options))
    assert len(parts) > 5
    np.testing.assert_array_equal(np.concatenate([part.times for part in parts]), whole.times)
    assert np.concatenate([part.columns["x"] for part in parts]).tolist() == [*range(100)]
    assert np.concatenate([part.columns["y"] for part in parts]).tolist() == [*whole.columns["y"]]


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("at", range(30, 43, 3))
@pytest.mark.parametrize("fault", ["3,1", "{0},", "{0},one", "{0},1,2", "Mean,3"])
def test_a_fault_deep_in_a_table_gets_the_whole_tables_message(tmp_path, at, fault):
    rows = [(fault if k == at else "{0},1").format(k) for k in range(60)]
    (path := tmp_path / "long.csv").write_text("\n".join(["A title", "time,x", *rows]))
    with pytest.raises(dl.InputError, match=f"line {at + 3}") as whole:
        read_table(path, ["x"])
    with pytest.raises(dl.InputError) as parts:
        list(read_pieces(path, ["x"]))
    assert str(parts.value) == str(whole.value)


def test_a_table_that_runs_backward_is_turned_if_short_and_else_refused(tmp_path, request):
    (path := tmp_path / "long.csv").write_text("time,x\n" + "".join(f"{-k},1\n" for k in range(50)))
    assert next(read_pieces(path, ["x"])).times[0] == -49
    request.getfixturevalue("small_pieces")
    with pytest.raises(dl.InputError, match="earliest row first"):
        next(read_pieces(path, ["x"]))
