"""`fit` makes many updates in one call, and nobody can tell but by the clock."""

import os
import signal

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger

import dynlearn as dl
from dynlearn.learning.update import UpdateLoop
from dynlearn.tasks import Task, TaskEnsemble
from dynlearn.training import Learner, Saver

pytestmark = [pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|oppos)")]
SOLVER = dl.Solver("heun", 0.1, fused=True)
STEPS = 173


class Levels(Task):
    """Its target changes at step 77, and its epochs fit none of the other intervals."""

    def __init__(self, asked=None):
        super().__init__(seed=0)
        self.asked = asked or (lambda step: None)
        drive = [dl.Force(0, dl.Sine(5.0))]
        self.both = [dl.Trial(1.0, drive, dl.Target(3, level), 0.1) for level in (0.3, -0.2)]

    def trial(self, step):
        self.asked(step)
        return self.both[step >= 77]

    def trials(self, split):
        return {"first": self.both[0]}

    def steps_per_epoch(self):
        return 61


class Cycle(Levels):
    def trial(self, step):
        return self.both[step % 3 == 0]


class EveryStep(Callback):
    def __init__(self):
        self.steps = []

    def on_train_batch_end(self, trainer, *_):
        self.steps.append(trainer.global_step)


class Validations(Callback):
    def __init__(self):
        self.seen = []

    def on_validation_end(self, trainer, learner):
        self.seen.append((trainer.global_step, learner.system.tunables()["weight"].sum().item()))


class Notes(Logger):
    name, version, log_hyperparams = "notes", 0, lambda *_: None

    def __init__(self):
        super().__init__()
        self.rows = []

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, dict(metrics)))


@pytest.fixture
def compiled(monkeypatch):
    """The number of updates in each compiled call."""
    counts, make = [], UpdateLoop.make

    def counted(*given, **named):
        if (made := make(*given, **named)) is not None:
            counts.append(len(made.costs))
        return made

    monkeypatch.setattr(UpdateLoop, "make", counted)
    return counts


def learner(seed=0, lr=1.0, **settings):
    system = dl.Linear(4, dl.Dense(reciprocal=True), seed=seed)
    settings.setdefault("supervisor", dl.ForwardSupervisor(keep_runs=False))
    return Learner(system, solver=SOLVER, lr=lr, validate_every=70, **settings)


def fit(own, task, callbacks=(), ckpt_path=None, **settings):
    off = "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
    settings = dict.fromkeys(off, False) | {"max_steps": STEPS, "logger": Notes()} | settings
    trainer = Trainer(accelerator="cpu", callbacks=list(callbacks), **settings)
    try:
        trainer.fit(own, task, ckpt_path=ckpt_path)
    except dl.DivergenceError as error:
        return trainer, str(error)
    return trainer, None


def outcome(own, task, callbacks, **settings):
    trainer, error = fit(own, task, [validations := Validations(), *callbacks], **settings)
    saved = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
    kept = {key: saved[key] for key in ("state_dict", "optimizer_states", "lr_schedulers", "loops")}
    if error is not None:  # Lightning counts a step that it has begun, though it fails
        del kept["loops"]
    kept |= {key: saved["dynlearn"][key] for key in ("history", "last_good", "failed")}
    kept |= {"metrics": sorted(trainer.callback_metrics.items()) if error is None else None}
    kept |= {"logged": trainer.logger.rows, "validations": validations.seen, "error": error}
    torch.set_printoptions(precision=17, threshold=10**6)
    try:
        return {key: repr(value) for key, value in kept.items()} | {"steps": saved["global_step"]}
    finally:
        torch.set_printoptions(profile="default")


def alone(**settings):
    return lambda: (learner(**settings), Levels())


def together():
    members = [learner(k, lr, goal="error < 0.9") for k, lr in enumerate((0.01, 3.0, 300.0))]
    return Learner.ensemble(members), TaskEnsemble([Levels() for _ in members])


def diverging():
    """From step 77 on, the target pulls the weights up by more at each update."""
    task = Levels()
    task.both[1] = task.both[1].replace(regulariser=Growth())
    return learner(align_every=0), task


class Growth(dl.Regulariser):
    def __call__(self, system, x):
        return -(system.weight**2).sum().expand(len(x))


CASES = {
    "sgd": (alone(), {}),
    "annealed adam": (alone(optimizer="Adam", lr=0.01, anneal=0.5), {"log_every_n_steps": 7}),
    "clipped at times": (alone(clip=0.05), {}),
    "trace": (alone(supervisor=dl.TraceSupervisor(keep_runs=False)), {"val_check_interval": 40}),
    "echo": (alone(supervisor=dl.EchoSupervisor(), lr=0.1), {"max_steps": 50}),
    "mismatch": (alone(imperfections=[dl.Mismatch(0.1)]), {"max_steps": -1, "max_epochs": 3}),
    "noisy": (alone(imperfections=[dl.MeasurementNoise(1e-5), dl.DynamicsNoise(1e-5)]), {}),
    "ensemble": (together, {"limit_train_batches": 45}),
    "diverging": (diverging, {}),
    "cycle": (lambda: (learner(align_every=9, clip=10.0), Cycle()), {"log_every_n_steps": 6}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_run_is_the_same_as_one_in_which_a_callback_sees_every_step(case, compiled):
    make, settings = CASES[case]
    torch.manual_seed(0)
    wanted = outcome(*make(), [watcher := EveryStep()], **settings)
    assert watcher.steps == [*range(1, wanted["steps"] + 1)] and not compiled
    assert (wanted["error"] != "None") == (case == "diverging")
    torch.manual_seed(0)
    assert outcome(*make(), [], **settings) == wanted
    assert max(compiled) > 4 or sum(compiled) > 100


def test_a_subclass_of_a_callback_that_may_miss_steps_sees_them_all(tmp_path):
    class Own(EveryStep, Saver):
        def __init__(self):
            EveryStep.__init__(self)
            Saver.__init__(self, tmp_path)

    fit(learner(), Levels(), [own := Own()], max_steps=30)
    assert own.steps == [*range(1, 31)]


def test_a_callback_sees_the_steps_that_it_asks_for_and_a_hook_set_later_sees_all(compiled):
    class Tenths(EveryStep):
        sees_every = 10

    fit(learner(), Levels(), [tenths := Tenths()], max_steps=60)
    assert {*range(10, 61, 10)} <= {*tenths.steps} and len(tenths.steps) < 40
    tenths.on_train_batch_start = lambda trainer, *_: seen.append(trainer.global_step)
    seen = []
    fit(learner(), Levels(), [tenths], max_steps=30)
    assert seen == [*range(30)]


def test_a_saver_without_a_pause_saves_every_update(tmp_path):
    saver, saved = Saver(tmp_path, seconds=0), set()
    saver._save = lambda trainer: saved.add(trainer.global_step)
    fit(learner(), Levels(), [saver], max_steps=30)
    assert saved == {*range(31)}


def test_new_trials_of_one_form_are_learned_from_in_compiled_code(compiled):
    class Starts(Levels):
        def trial(self, step):
            return self.both[0].replace(start=0.01 * step)

    wanted = outcome(learner(), Starts(), [EveryStep()], max_steps=40)
    assert outcome(learner(), Starts(), [], max_steps=40) == wanted and sum(compiled) > 10


@pytest.mark.parametrize(
    "scheduler",
    [
        {"scheduler": "StepLR", "scheduler_args": {"step_size": 9, "gamma": 0.9}},
        {"scheduler": "ReduceLROnPlateau", "scheduler_args": {"patience": 3}},
    ],
)
def test_a_scheduler_steps_after_each_update(scheduler):
    make = alone(**scheduler)
    assert outcome(*make(), [], max_steps=90) == outcome(*make(), [EveryStep()], max_steps=90)


def test_without_lightnings_counters_it_makes_every_update_itself(monkeypatch, compiled):
    fit(wanted := learner(), Levels(), max_steps=30)
    compiled.clear()
    monkeypatch.setattr("dynlearn.training.lightning_steps._counters", lambda _: None)
    fit(own := learner(), Levels(), max_steps=30)
    assert not compiled and own.system.weight.equal(wanted.system.weight)


def test_a_hook_on_a_parameter_sees_every_update():
    own, seen = learner(), []
    own.system.weight.register_hook(seen.append)
    fit(own, Levels(), max_steps=30)
    assert len(seen) == 30


def test_each_trial_is_drawn_once_and_in_order(compiled):
    asked = []
    fit(learner(), Levels(asked.append))
    assert [step for step in asked if step] == [*range(1, STEPS)] and max(compiled) > 4


def test_a_task_that_holds_the_system_is_asked_between_any_two_updates():
    own, sums = learner(), []
    task = Levels(lambda step: sums.append(own.system.weight.sum().item()) if step else None)
    task.system = own.system
    fit(own, task)
    assert len(set(sums)) == STEPS - 1


def test_a_checkpoint_by_steps_is_made_at_each_of_them(tmp_path):
    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=43, save_top_k=-1)
    fit(learner(), Levels(), [saving], enable_checkpointing=True)
    assert {path.stem for path in tmp_path.iterdir()} == {f"step={43 * k}" for k in (1, 2, 3, 4)}


def test_ctrl_c_ends_at_a_whole_update_from_which_the_run_resumes_to_the_same_bits(tmp_path):
    whole, first, second = (learner(optimizer="Adam", lr=0.01) for _ in range(3))
    fit(whole, Levels())
    interrupt = lambda step: step == 110 and os.kill(os.getpid(), signal.SIGINT)  # noqa: E731
    trainer, _ = fit(first, Levels(interrupt), [saver := Saver(tmp_path)])
    assert saver.signal == signal.SIGINT and 110 < trainer.global_step <= 122
    fit(second, Levels(), ckpt_path=saver.last)
    assert second.system.weight.equal(whole.system.weight)


def test_a_supervisors_own_call_makes_every_update():
    class Halves(dl.ForwardSupervisor):
        def __call__(self, *arguments):
            contrast = super().__call__(*arguments)
            contrast.update["weight"] /= 2
            return contrast

    fit(own := learner(supervisor=Halves(keep_runs=False)), Levels(), max_steps=30)
    fit(wanted := learner(lr=0.5), Levels(), max_steps=30)
    torch.testing.assert_close(own.system.weight, wanted.system.weight, rtol=0, atol=1e-12)


def test_a_signal_that_reads_its_task_is_played_before_the_next_trial_is_drawn():
    class Chirp(Levels):
        def trial(self, step):
            self.omega = 1 + step / 10
            return self.both[0].replace(inputs=[dl.Force(0, lambda t: (self.omega * t).sin())])

    found = [outcome(learner(), Chirp(), each, max_steps=30) for each in ([], [EveryStep()])]
    assert found[0] == found[1]


def test_updates_that_a_compiled_call_has_made_are_counted_though_it_is_interrupted(monkeypatch):
    def interrupted(*_):
        raise OSError("as the call returns")

    own = learner()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="as the call returns"):
        patch.setattr("dynlearn.learning.update.LoopMetrics", interrupted)
        fit(own, Levels())
    fit(wanted := learner(), Levels(), max_steps=own.global_step)
    assert own.global_step > 1 and own.system.weight.equal(wanted.system.weight)


def test_lightnings_validation_loop_leaves_the_update_compiled(compiled):
    fit(learner(), Levels(), val_check_interval=4, check_val_every_n_epoch=None)
    assert sum(compiled) > STEPS * 0.6 and len(compiled) > 40


def test_an_edit_that_a_tasks_own_score_makes_is_noticed_between_compiled_calls():
    class Drifting(dl.System):
        def __init__(self):
            super().__init__(1)
            self.level, self.weight = 1, torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))

        def forward(self, t, x):
            return self.level * self.weight - x

    class Editing(dl.tasks.Task):
        played = dl.Trial(1.0, target=dl.Target(0, 1.0))

        def trial(self, step):
            return self.played

        def score(self, system, run, split):
            system.level = 0 if system.weight.item() else 1
            return super().score(system, run, split)

    def learned(steps):
        settings = {"supervisor": dl.ForwardSupervisor(), "lr": 0.01, "validate_every": 20}
        trained = dl.fit(Drifting(), Editing(), steps=steps, dt=0.1, progress=False, **settings)
        return trained.system.weight.item()

    with pytest.warns(UserWarning, match="did not lower the cost"):
        assert learned(80) == learned(20) > 0  # from the first validation on, the rule is zero
