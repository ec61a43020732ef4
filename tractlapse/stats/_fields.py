"""A family-wise test over thousands of places, by flipping the signs of subjects."""

import numpy as np

from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.core.compiled import chunks
from tractlapse.stats.permutation import TIE
from tractlapse.stats.sandwich import ROUNDING, Fit

MOST_BORROWED = 20.0  # degrees of freedom
VALUES_AT_ONCE = 400_000


def signs_of(subjects: int, flips: int, random_seed: int) -> FloatArray:
    """(1 + flips, subjects). The first row flips nobody, and so gives the observed result."""
    drawn = 2 * np.random.default_rng(random_seed).integers(2, size=(flips, subjects), dtype=np.int8) - 1
    return np.concatenate([np.ones((1, subjects), np.int8), drawn]).astype(np.float32)


def moderated_maxima(fit: Fit, expected: FloatArray, signs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The observed t at each node, and the largest |t| over the nodes for each row of `signs`.

    A few subjects tell a node's variance s² poorly, so it borrows from the others (Smyth 2004):
    t = estimate / √((d s² + d₀ c v) / (d + d₀)), where v is the `expected` variance up to a factor, and c is the mean
    of s² / v. The worse v predicts s², the smaller is d₀. Each flip fits the model, s² and c anew, as `Fit.flipped`.
    """
    from scipy import special

    t, largest = np.zeros(len(fit.se), np.float32), np.zeros(len(signs), np.float32)
    if not (tested := (fit.se > 0) & (expected > 0)).any():
        return t, largest
    scale = expected[tested] ** -0.5
    own, null = fit.own[:, tested] * scale, fit.null[:, tested] * scale[:, None]
    shared, total, freedom = fit.shared[:, tested], (own**2).sum(0), float(np.median(fit.df[tested]))
    excess = np.var(np.log(total)) - special.polygamma(1, freedom / 2)
    borrowed = 2 / max(excess, 2 / MOST_BORROWED)
    kept = np.float32(freedom / (freedom + borrowed))

    # With f = Σ sign · null, the variance is total + f · (Σ sign · slope), and both sums are one product.
    gram = shared.transpose(1, 2, 0) @ shared.swapaxes(0, 1)
    slope = (null.swapaxes(0, 1) @ gram).swapaxes(0, 1) - 2 * own[..., None] * shared
    both = np.concatenate([null, slope], 2).swapaxes(1, 2).astype(np.float32, order="C").reshape(len(own), -1)
    total = total.astype(np.float32)
    for part in chunks(len(signs), max(VALUES_AT_ONCE // both.shape[1], 64)):
        fitted, slopes = (signs[part] @ both).reshape(-1, 2, null.shape[2], len(total)).swapaxes(0, 1)
        variance = np.maximum(total + np.einsum("fcn,fcn->fn", fitted, slopes), ROUNDING * total)
        variance = kept * variance + (1 - kept) * variance.mean(1, keepdims=True)
        largest[part] = np.sqrt((fitted[:, -1] ** 2 / variance).max(1))
        if not part.start:
            t[tested] = fitted[0, -1] / np.sqrt(variance[0])
    return t, largest


def family_wise(t: list[FloatArray], maxima: list[FloatArray]) -> list[FloatArray]:
    """The p of each node of several families, corrected for all, from each family's largest |t| in each draw.

    Families differ in how large their largest t gets, so each is put on the scale of its own draws: 0 at their
    median and 1 at their 95th percentile. Every family then has about the same share of the error.
    """
    marks = [np.quantile(one, [0.5, 0.95]) for one in maxima]

    def standing(values: FloatArray, middle: float, high: float) -> FloatArray:
        return np.where(values > 0, ratio(values - middle, np.array(high - middle)), -np.inf)

    null = np.sort(np.max([standing(one, *mark) for one, mark in zip(maxima, marks, strict=True)], axis=0))
    reached = [standing(np.abs(one) * (1 - 100 * TIE), *mark) for one, mark in zip(t, marks, strict=True)]
    return [np.maximum(len(null) - null.searchsorted(one), 1) / len(null) for one in reached]
