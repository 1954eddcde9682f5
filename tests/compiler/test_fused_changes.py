"""A value that changes after a field was compiled takes effect, at the cost of few kernels."""

import functools
import logging
import os
import sys
import types

import pytest
import torch
from torch import nn

from compiler.test_fused import decay_rate, own

RATE = 0.25
settings = types.ModuleType("settings")
settings.rate = 0.25


class Constants:
    rate = 0.25

    @staticmethod
    def static():
        return RATE

    @property
    def derived(self):
        return RATE


class Slotted:
    __slots__ = ("rate",)


@pytest.mark.parametrize("place", ["attribute", "class", "global", "closure"])
def test_a_python_value_changed_after_tracing_takes_effect(place, monkeypatch):
    closed = 0.25
    system = own(lambda s, x: -(s.mine + s.shared + RATE + closed) * x, shared=0.25)
    system.mine = 0.25
    assert decay_rate(system) == 1
    if place == "closure":
        closed = 0.5
    else:
        owners = {"attribute": (system, "mine"), "class": (type(system), "shared")}
        monkeypatch.setattr(*owners.get(place, (sys.modules[__name__], "RATE")), 0.5)
    assert decay_rate(system) == 1.25


def test_a_number_is_followed_by_every_way_to_it(monkeypatch):
    slotted, space, tensor = Slotted(), types.SimpleNamespace(rate=0.25), torch.full((5000,), 0.25)
    deep = functools.reduce(lambda inner, _: {"in": [inner]}, range(3), space)
    array, hooked, constants = torch.full((3,), 0.25).numpy(), nn.Identity(), Constants()
    hooked.register_forward_hook(lambda *_: RATE)
    slotted.rate = 0.25
    monkeypatch.setenv("RATE", "0.25")
    readers = [
        lambda: settings.rate,
        lambda: Constants.rate,
        lambda: constants.derived,
        Constants.static,
        lambda: slotted.rate,
        lambda *, given=space: given.rate,
        lambda: deep["in"][0]["in"][0]["in"][0].rate,
        lambda: tensor[0],
        lambda: torch.from_numpy(array)[0],
        lambda: array[0],
        lambda: hooked(None),
        lambda: float(os.environ["RATE"]),
        lambda: globals()["RA" + "TE"],
    ]
    systems = [own(lambda s, x, read=read: -(x * read())) for read in readers]
    assert [*map(decay_rate, systems)] == [0.25] * len(readers)
    monkeypatch.setattr(settings, "rate", 0.5)
    monkeypatch.setattr(Constants, "rate", 0.5)
    monkeypatch.setitem(globals(), "RATE", 0.5)
    monkeypatch.setenv("RATE", "0.5")
    slotted.rate = space.rate = tensor.data[0] = array[0] = 0.5
    assert [*map(decay_rate, systems)] == [0.5] * len(readers)


def test_what_a_field_does_not_read_costs_no_kernel(sources, monkeypatch):
    system = own(lambda s, x: -s.RATE * x, RATE=0.51)
    system.log, system.cycle = logging.getLogger("mine"), [system]
    decay_rate(system)
    monkeypatch.setitem(globals(), "RATE", 0.5)
    logging.getLogger("another")
    system.weight.data += 1
    decay_rate(system)
    assert len(sources) == 1


def test_an_attribute_that_keeps_changing_is_named_once():
    system = own(lambda s, x: -s.rate * x)
    with pytest.warns(UserWarning, match="rate keeps changing; make it a buffer") as notices:
        for system.rate in range(6):
            assert decay_rate(system) == system.rate
    assert len(notices) == 1


def test_a_buffer_changed_in_place_or_replaced_needs_no_new_kernel(sources):
    system = own(lambda s, x: -s.rate * x)
    system.register_buffer("rate", torch.tensor(0.25))
    assert decay_rate(system) == 0.25
    system.rate.fill_(0.5)
    assert decay_rate(system) == 0.5
    system.rate = system.rate + 1
    assert decay_rate(system) == 1.5
    assert len(sources) == 1
