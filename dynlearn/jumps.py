"""Finding where a function is discontinuous, from its values alone."""

from collections.abc import Callable

import torch
from torch import Tensor

_ROUNDS = 24  # each cuts a segment in four, so the last is as short as rounding allows


def find_jumps(
    values_at: Callable[[Tensor, Tensor], Tensor],
    segments: int,
    share: float,
    noise: Tensor | float,
) -> tuple[Tensor, Tensor]:
    """Find the segments in which a function jumps, and in each the place of one jump.

    Of a segment's four quarters, the one whose change is least like the others' is cut up again.
    That difference shrinks with each cut where the function is continuous, and stays at a jump.

    Args:
        values_at: Takes the numbers of some segments and a place in each, from 0 to 1. It returns a
            row of values for each.
        segments: How many there are.
        share: A jump counts if it is over this share of the largest value in its column.
        noise: It must also be over this, for all columns or for each.
    """
    index, first = torch.arange(segments), torch.zeros(segments, dtype=torch.float64)
    quarter, least = 0.25, None
    for _ in range(_ROUNDS):
        places = first[:, None] + quarter * torch.arange(5, dtype=torch.float64)
        values = values_at(index.repeat_interleave(5), places.flatten()).cpu()
        values = values.reshape(len(index), 5, -1).nan_to_num(0, 0, 0)
        if least is None:
            least = share * values.abs().amax((0, 1)) + noise
        changes = values.diff(dim=1)
        excess = (changes - changes.median(1, keepdim=True).values).abs() / least
        size, which = excess.nan_to_num(0).amax(-1).max(1)
        index, first = index[size > 1], (first + quarter * which)[size > 1]
        if not len(index):
            break
        quarter /= 4
    return index, first + 4 * quarter
