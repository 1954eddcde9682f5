"""The flags that every LightningCLI has mean the same on `dynlearn fit`."""

from pathlib import Path

import pytest
import torch
import yaml
from commands import config, elsewhere, fit, part, refusal, rows, run, saved, weight  # noqa: F401


def last_rate(checkpoint):
    return saved(checkpoint)["optimizer_states"][0]["param_groups"][0]["lr"]


def test_optimizer_trains_as_the_models_keys_do_from_options_and_from_a_file():
    keys = config(optimizer="Adam", optimizer_args={"betas": [0.5, 0.9]}, lr=0.02)
    expected = weight(fit(f"--config {keys}"))
    options = "--optimizer Adam --optimizer.lr 0.02 --optimizer.betas [0.5,0.9]"
    assert weight(fit(f"--config {config()} {options}")).equal(expected)
    section = part("torch.optim.Adam", lr=0.5, betas=[0.5, 0.9])
    Path("adam.yaml").write_text(yaml.safe_dump({"optimizer": section}))
    assert weight(fit("--config small.yaml --config adam.yaml --model.lr 0.02")).equal(expected)


def test_optimizer_has_its_own_default_rate_and_its_options_apply_on_resuming():
    start = fit(f"--config {config()} --optimizer Adam")
    assert last_rate(start) == 1e-3
    same, tripled = (
        weight(fit(f"--ckpt_path {start} --trainer.max_steps 11 {more}")) - weight(start)
        for more in ("", "--optimizer.lr 0.003")
    )
    torch.testing.assert_close(tripled, 3 * same, rtol=0, atol=1e-12)


def test_a_sweep_takes_optimizer_for_every_run():
    run(f"sweep --config {config()} --optimizer Adam --workers 1 --out out")
    (last,) = Path("out").rglob("last.ckpt")
    assert "exp_avg" in saved(last)["optimizer_states"][0]["state"][0]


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
    assert said in refusal(f"fit --config {config()} {options}")
