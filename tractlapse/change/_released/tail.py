"""The null: how large the largest Z of an unchanged brain gets, judged from the rest of the same scans."""

from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray

ALPHA = 0.05
MEASURES = 2  # share the family-wise error
TAIL_SHARE, FEWEST_IN_TAIL = 0.12, 8
BLOCKS_A_PEAK = 2.0  # neighbouring blocks share their peaks, and so are not separate evidence of the tail's shape
CAUTION = 2.0  # setting the candidate aside also takes the null's own highest peaks with it
TESTS_A_BLOCK = 8  # about this many independent pools
SMALLEST_P = 1e-6  # a fitted tail says nothing firm beyond this


@dataclass(frozen=True)
class Tail:
    """An exponential tail on the blocks' largest Z. Real scans have far heavier tails than Gaussian noise."""

    start: float
    scale: float
    share: float  # of the blocks that exceed `start`
    evidence: float  # independent peaks behind `scale`
    blocks: int  # in the whole brain, once for each sign

    @classmethod
    def of(cls, maxima: FloatArray, blocks: int) -> "Tail":
        ranked = np.sort(np.r_[maxima, np.zeros(max(0, FEWEST_IN_TAIL + 1 - len(maxima)))])[::-1]
        count = max(FEWEST_IN_TAIL, round(TAIL_SHARE * len(ranked)))
        scale = max(float(np.mean(ranked[:count] - ranked[count])), 1e-3)
        return cls(float(ranked[count]), scale, count / len(ranked), count / BLOCKS_A_PEAK, blocks)

    def p(self, z: float) -> float:
        """Family-wise, over both measures and signs and all pools. It is never below what Gaussian noise would give."""
        # The power in place of an exponential allows for the error in `scale`.
        beyond = max(1 + (z - self.start) / (self.evidence * self.scale), 0.5) ** -self.evidence
        expected = (
            MEASURES * self.blocks * max(CAUTION * self.share * beyond, TESTS_A_BLOCK * float(scipy.special.ndtr(-z)))
        )
        return max(SMALLEST_P, float(-np.expm1(-expected)))

    @property
    def critical(self) -> float:
        """The least Z that is significant."""
        return float(scipy.optimize.brentq(lambda z: self.p(z) - ALPHA, 0, 1e6))
