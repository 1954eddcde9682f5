"""Trains on the CPU and on another device, and compares the two.

The first argument is "gpu" or "stand-in". Each further one is a config's name with options. It
prints the warnings of a fallback.
"""

import shlex
import sys
import tempfile
import warnings

import torch
from lightning.pytorch.strategies import SingleDeviceStrategy

import dynlearn
from dynlearn.runs import Config, training
from dynlearn.runs.building import Setup

SHORT = "--trainer.max_steps 2 --trainer.enable_progress_bar false"


def trained(options, device, pictures):
    with tempfile.TemporaryDirectory() as folder:
        arguments = shlex.split(f"{SHORT} --config {options} --trainer.default_root_dir {folder}")
        # On the device as a shipped config has it, and on the CPU with what it falls back on.
        setup = Setup(Config.parse([*arguments, "--model.solver.fused", str(device != "cpu")]))
        learner, places = setup.learner, set()
        if device == "gpu":
            setup.trainer_args.accelerator = "gpu"
        elif device == "stand-in":
            import stand_in_device

            setup.trainer_args.accelerator = stand_in_device.StandIn()
            setup.trainer_args.strategy = SingleDeviceStrategy(stand_in_device.DEVICE)
        learner.on_train_end = lambda: places.update(w.device.type for w in learner.parameters())
        last = training.train(setup, pictures).checkpoint
        assert places == {{"gpu": "cuda", "stand-in": "standin"}.get(device, device)}
        assert last.with_name("output.png").exists() == pictures
        curves = learner.history.state_dict()["curves"]
        # The cosine of a group whose update is only rounding may be anything.
        curves = {k: v for k, v in curves.items() if k.startswith(("val", "train")) or "all" in k}
        return torch.load(last, "cpu")["state_dict"], curves, learner.score("val")


def compare(options, device, pictures):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dynlearn.FallbackWarning)
        found = trained(options, device, pictures)
    for each in caught:
        if each.category is dynlearn.FallbackWarning:
            print("warning:", each.message)
    wanted = trained(options, "cpu", False)
    torch.testing.assert_close(found, wanted, rtol=1e-6, atol=1e-9, equal_nan=True)
    print("same:", options)


if __name__ == "__main__":
    if sys.argv[1] == "stand-in":
        import stand_in_device  # noqa: F401 (it must come before torch's first backward pass)
    for k, options in enumerate(sys.argv[2:]):
        compare(options, sys.argv[1], pictures=k == 0)
