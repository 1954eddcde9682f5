"""The flags that every LightningCLI has mean the same on `dynlearn fit`."""

from pathlib import Path

import pytest
import torch
import yaml
from commands import eager_config, elsewhere, fit, part, refusal, run, saved, weight  # noqa: F401

import dynlearn
from dynlearn.tasks import Task


def last_rate(checkpoint):
    return saved(checkpoint)["optimizer_states"][0]["param_groups"][0]["lr"]


def test_optimizer_trains_as_the_models_keys_do_from_options_and_from_a_file():
    keys = eager_config(optimizer="Adam", optimizer_args={"betas": [0.5, 0.9]}, lr=0.02)
    expected = weight(fit(f"--config {keys}"))
    options = "--optimizer Adam --optimizer.lr 0.02 --optimizer.betas [0.5,0.9]"
    assert weight(fit(f"--config {eager_config()} {options}")).equal(expected)
    section = part("torch.optim.Adam", lr=0.5, betas=[0.5, 0.9])
    Path("adam.yaml").write_text(yaml.safe_dump({"optimizer": section}))
    assert weight(fit("--config small.yaml --config adam.yaml --model.lr 0.02")).equal(expected)


def test_optimizer_has_its_own_default_rate_and_its_options_apply_on_resuming():
    start = fit(f"--config {eager_config()} --optimizer Adam")
    assert last_rate(start) == 1e-3
    same, tripled = (
        weight(fit(f"--ckpt_path {start} --trainer.max_steps 11 {more}")) - weight(start)
        for more in ("", "--optimizer.lr 0.003")
    )
    torch.testing.assert_close(tripled, 3 * same, rtol=0, atol=1e-12)


def test_a_sweep_takes_optimizer_for_every_run():
    run(f"sweep --config {eager_config()} --optimizer Adam --workers 1 --out out")
    (last,) = Path("out").rglob("last.ckpt")
    assert "exp_avg" in saved(last)["optimizer_states"][0]["state"][0]


def test_an_optimizer_of_ones_own_trains_and_its_checkpoint_needs_trust():
    Path("mine.py").write_text("import torch\nclass Descent(torch.optim.SGD): pass\n")
    own = fit(f"--config {eager_config()} --optimizer mine.Descent --optimizer.lr 0.03")
    torch.testing.assert_close(weight(own), weight(fit("--config small.yaml")))
    assert "--trust" in refusal(f"validate --ckpt_path {own}")


def test_lr_scheduler_steps_after_each_epoch_and_resumes(monkeypatch):
    monkeypatch.setattr(Task, "steps_per_epoch", lambda _: 4)
    options = f"--config {eager_config()} --lr_scheduler ExponentialLR --lr_scheduler.gamma 0.5"
    whole = fit(options)
    assert last_rate(whole) == 0.03 / 4
    for steps in 4, 6:
        start = fit(f"{options} --trainer.max_steps {steps}")
        assert weight(fit(f"--ckpt_path {start} --trainer.max_steps 10")).equal(weight(whole))
    steeper = fit(f"--ckpt_path {start} --trainer.max_steps 10 --lr_scheduler.gamma 0.1")
    assert last_rate(steeper) == pytest.approx(0.03 * 0.5 * 0.1)


def test_a_plateau_scheduler_watches_a_validation_metric(monkeypatch):
    monkeypatch.setattr(Task, "steps_per_epoch", lambda _: 4)
    options = "--lr_scheduler ReduceLROnPlateau --lr_scheduler.monitor val/error"
    options += " --lr_scheduler.mode max --lr_scheduler.patience 0"  # the error falls
    assert last_rate(fit(f"--config {eager_config(validate_every=2)} {options}")) == pytest.approx(
        0.003
    )


def test_gradient_clip_val_limits_a_step_and_accumulation_averages_it():
    options = f"--config {eager_config()} --trainer.max_steps 1"
    start = dynlearn.load(plain := fit(options)).snapshot(0).weight.detach()
    step = weight(plain) - start
    clipped = weight(fit(f"{options} --trainer.gradient_clip_val 0.001")) - start
    torch.testing.assert_close(clipped, 0.03 * 0.001 * step / step.norm(), rtol=1e-3, atol=1e-12)
    averaged = fit(f"{options} --trainer.accumulate_grad_batches 3")
    torch.testing.assert_close(weight(averaged), weight(plain))  # each trial is the same
    batches = saved(averaged)["loops"]["fit_loop"]["epoch_loop.batch_progress"]["total"]
    assert (saved(averaged)["global_step"], batches["ready"]) == (1, 3)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--optimizer Adma", "Did you mean 'Adam'"),
        ("--optimizer Adam --optimizer.lrr 1", "Did you mean 'lr'"),
        ("--lr_scheduler StepLR", "required: step_size."),
        ("--lr_scheduler StepLR --lr_scheduler.step_size 1 --model.anneal 0.5", "give one"),
    ],
)
def test_a_mistake_in_them_is_named(options, said):
    assert said in refusal(f"fit --config {eager_config()} {options}")
