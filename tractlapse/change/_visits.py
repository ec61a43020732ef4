"""The visits as a straight line in time: its change from first to last, and its middle."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from tractlapse.change.channels import Look
from tractlapse.core.arrays import FloatArray


@dataclass(frozen=True)
class Weights:
    """Combinations of the visits."""

    change: FloatArray  # from the first visit's time to the last's, along a fitted line
    middle: FloatArray  # the line midway
    mean: FloatArray  # by precision, so that its noise is independent of the change's

    @classmethod
    def of(cls, times: Sequence[float], variances: Sequence[float]) -> "Weights":
        course = (np.array(times, float) - min(times)) / np.ptp(times) - 0.5
        precision = 1 / np.array(variances)
        design = np.c_[np.ones(len(course)), course]
        middle, change = np.linalg.solve(design.T * precision @ design, design.T * precision)
        return cls(*(np.asarray(one, np.float32) for one in (change, middle, precision / precision.sum())))


def combined(weights: FloatArray, values: Sequence[FloatArray]) -> FloatArray:
    return np.asarray(sum(weight * one for weight, one in zip(weights, values, strict=True)))


def blend(looks: Sequence[Look], weights: FloatArray) -> Look:
    return Look(*(combined(weights, [getattr(look, field.name) for look in looks]) for field in fields(Look)))
