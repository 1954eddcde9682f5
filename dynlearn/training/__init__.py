"""Training under Lightning."""

from dynlearn.training.callbacks import Progress, Saver
from dynlearn.training.learner import Learner
from dynlearn.training.pictures import Pictures
from dynlearn.training.trained import Trained

__all__ = ["Learner", "Pictures", "Progress", "Saver", "Trained"]
