"""Making a few training utterances go further."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dynlearn.errors import require_positive
from dynlearn.tasks.features import FRAME_TIMES


@dataclass(frozen=True)
class Jitter:
    """Random changes to the audio features, for training only, so that a few utterances go further.

    Args:
        shift: The SD, in seconds, of a shift in time.
        level: The SD of the logarithm of a gain on each band. The overall RMS is kept.
        blend: Mix each utterance, in a random proportion, with another of its digit.
        stretch: The SD of the logarithm of a stretch in time, about the centre of energy.
    """

    shift: float = 0.0
    level: float = 0.0
    blend: bool = False
    stretch: float = 0.0

    def __post_init__(self) -> None:
        for name in ("shift", "level", "stretch"):
            require_positive(f"The jitter's {name}", getattr(self, name), or_zero=True)

    def __call__(self, features: Tensor, labels: Tensor, random: np.random.Generator) -> Tensor:
        count, frames, bands = features.shape
        size = features.norm(dim=(1, 2), keepdim=True)

        def tensor(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(features)

        if self.blend:
            alike = (labels[:, None] == labels) * (1 + tensor(random.random((count, count))))
            partners = alike.fill_diagonal_(0.5).argmax(1)  # itself, if it is alone
            features = features.lerp(features[partners], tensor(random.random((count, 1, 1))))
        shift = tensor(random.normal(0, self.shift / float(FRAME_TIMES[1]), (count, 1, 1)))
        stretch = tensor(random.lognormal(0, self.stretch, (count, 1, 1)))
        frame, energy = torch.arange(frames)[:, None], features.square()
        centre = (energy * frame).sum((1, 2), keepdim=True) / energy.sum((1, 2), keepdim=True)
        position = (frame + (stretch - 1) * (frame - centre) + shift).clamp(0, frames - 1)
        left = position.long().clamp(max=frames - 2).expand(-1, -1, bands)
        features = features.gather(1, left).lerp(features.gather(1, left + 1), position - left)
        features = features * tensor(random.lognormal(0, self.level, (count, 1, bands)))
        return features * size / features.norm(dim=(1, 2), keepdim=True)
