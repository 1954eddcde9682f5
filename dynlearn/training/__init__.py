"""Training under Lightning."""

from dynlearn.training.callbacks import Progress, Saver
from dynlearn.training.learner import Learner
from dynlearn.training.pictures import Pictures

__all__ = ["Learner", "Pictures", "Progress", "Saver"]
