"""Running a trial part by part, each on its own grid and with its own record's values."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from dynlearn.errors import InputError
from dynlearn.learning.contrast import Contrast, mean_contrast
from dynlearn.systems import Ensemble, System
from dynlearn.systems.ensemble import unstack
from dynlearn.systems.logarithms import stored_name
from dynlearn.systems.records import offsets_name, records_of, stored_values
from dynlearn.trial import Trial

Update = dict[str, Tensor]


def over_parts(
    system: System | Ensemble, trial: Trial, contrast: Callable[[Trial], Contrast]
) -> Contrast:
    """The mean of `contrast` over a trial's parts. It is given trials without parts or a record."""

    def one(part: Trial) -> Contrast:
        with as_record(system, part.record) as shared_out:
            found = contrast(part.anonymous)
        found.update = shared_out(found.update)
        return found

    return mean_contrast(one, trial.each_part)


@contextlib.contextmanager
def as_record(
    system: System | Ensemble, record: str | None
) -> Iterator[Callable[[Update], Update]]:
    """Give the system a record's own values for a while, in place, where compiled runs read them.

    It yields a function, which adds the offsets' part to an update that was made meanwhile.
    """
    module, members = unstack(system)
    records = None if record is None else records_of(module)
    if records is None or (row := records.row(record or "")) is None:
        yield lambda update: update
        return
    if members:
        raise InputError("An ensemble has no values for each record; train its members one by one.")
    offsets = records.offsets()
    tensors = {name: module.get_parameter(stored_name(module, name)).data for name in offsets}
    means = {name: w.clone() for name, w in tensors.items()}
    values = {name: stored_values(module, name, row) for name in offsets}

    def shared_out(update: Update) -> Update:
        for name, (bounded, wanted) in values.items():
            if (own := update.get(stored := stored_name(module, name))) is None:
                continue
            own = own.where((bounded - wanted) * own >= 0, 0.0)  # not further past a bound
            rows = torch.zeros_like(offsets[name]) - own / len(offsets[name])
            rows[row] += own
            update = update | {stored: own}
            if offsets[name].requires_grad:
                update[offsets_name(name)] = rows
        return update

    try:
        for name, w in tensors.items():
            w.copy_(values[name][0])
        yield shared_out
    finally:
        for name, w in tensors.items():
            w.copy_(means[name])
