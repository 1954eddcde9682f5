"""Plain classifiers, to show how much of a result is the features'. Each returns its guesses."""

import torch
from torch import Tensor


def nearest_centroid(train: Tensor, labels: Tensor, test: Tensor) -> Tensor:
    """Give each test example the class whose mean training example is nearest."""
    classes = torch.nn.functional.one_hot(labels).to(train)
    return torch.cdist(test, classes.T @ train / classes.sum(0)[:, None]).argmin(1)


def linear_classifier(train: Tensor, labels: Tensor, test: Tensor) -> Tensor:
    """Classify by ridge regression on one-hot labels, with the penalty chosen by leave-one-out."""
    wanted = torch.nn.functional.one_hot(labels).to(train)
    centre, prior = train.mean(0), wanted.mean(0)
    train, wanted = train - centre, wanted - prior
    spectrum, basis = torch.linalg.eigh(train.T @ train)
    rotated = train @ basis
    moments = rotated.T @ wanted

    def left_out(penalty: float) -> float:
        leverage = (rotated.square() / (spectrum + penalty)).sum(1) + 1 / len(train)
        residual = wanted - rotated @ (moments / (spectrum + penalty)[:, None])
        return float((residual / (1 - leverage)[:, None]).square().sum())

    penalty = min((10.0**power for power in range(-1, 6)), key=left_out)
    return ((test - centre) @ basis @ (moments / (spectrum + penalty)[:, None]) + prior).argmax(1)
