"""One coefficient of a regression in which subjects are independent, and nothing else is assumed of the errors.

The variance is the bias-reduced sandwich (CR2), and the degrees of freedom are Satterthwaite's, both after Bell and
McCaffrey 2002. For two groups without covariates the statistic is Welch's t.
"""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray, IntArray, ratio

REDUNDANT = 1e-7  # of a column's length, left once the columns before it are projected out
ROUNDING = 1e-10
LEAST_VARIANCE_SEEN = 0.99  # less means that the coefficient rests on a subject whose residuals are zero by design


@dataclass(frozen=True)
class Fit:
    """The coefficient at each node, NaN where it cannot be estimated, and what it takes to flip subjects' signs."""

    estimate: FloatArray
    se: FloatArray
    df: FloatArray
    null: FloatArray  # (subjects, nodes, columns): each subject's residuals without the effect, on the design's basis
    own: FloatArray  # (subjects, nodes): their part in the subject's score
    shared: FloatArray  # (subjects, nodes, columns): how the fitted coefficients enter that score

    @classmethod
    def empty(cls, subjects: int, nodes: int, columns: int) -> "Fit":
        null, shared = np.zeros((2, subjects, nodes, columns))
        estimate, se, df = np.full((3, nodes), np.nan)
        return cls(estimate, se, df, null, np.zeros((subjects, nodes)), shared)

    @property
    def t(self) -> FloatArray:
        return np.where(np.isfinite(self.se), ratio(self.estimate, self.se), np.nan)

    @property
    def p(self) -> FloatArray:
        from scipy import special

        return np.asarray(2 * special.stdtr(self.df, -np.abs(self.t)))

    @property
    def margin(self) -> FloatArray:
        """Half the width of the 95 % interval."""
        return np.asarray(self.se * self.critical(0.05))

    def critical(self, level: float) -> FloatArray:
        """The |t| whose two-sided p is `level`."""
        from scipy import special

        return np.asarray(special.stdtrit(self.df, 1 - level / 2))

    def flipped(self, signs: FloatArray) -> FloatArray:
        """t (flips, nodes) of the model fitted anew after each subject's null residuals took a sign (flips, subjects).

        This is the restricted wild cluster bootstrap (Cameron, Gelbach and Miller 2008). Each subject keeps its own
        variance, which a permutation of subjects would hand to the other group.
        """
        fitted = np.tensordot(signs, self.null, 1).swapaxes(0, 1)
        crossed = np.tensordot(signs, self.own[..., None] * self.shared, 1).swapaxes(0, 1)
        gram, total = self.shared.transpose(1, 2, 0) @ self.shared.swapaxes(0, 1), (self.own**2).sum(0)[:, None]
        variance = total + np.einsum("nfc,nfc->nf", fitted, fitted @ gram - 2 * crossed)
        return ratio(fitted[..., -1], np.sqrt(np.maximum(variance, ROUNDING * total))).T

    def fill(self, nodes: IntArray, design: FloatArray, values: FloatArray, size: FloatArray) -> None:
        """Fit these nodes: `design` (subjects, rows, columns) ends with the effect, and absent rows are zero.

        `size` is the magnitude of the values before any centring, against which rounding is told from variation.
        """
        flat = design.reshape(-1, design.shape[2])
        basis = independent_basis(flat)
        if not basis[:, -1].any():
            return
        parts = basis.reshape(design.shape).swapaxes(1, 2)
        leverages, pulls = parts @ parts.swapaxes(1, 2), (parts @ values).swapaxes(1, 2)
        hats, axes = np.linalg.eigh(leverages)
        stretch = np.where(hats < 1 - REDUNDANT, np.maximum(1 - hats, REDUNDANT) ** -0.5, 0)
        weights = np.einsum("sck,sk,sk->sc", axes, stretch, axes[:, -1])
        shared = np.einsum("sck,sk->sc", leverages, weights)
        alone, overlap = (shared * weights).sum(1), (shared**2).sum(1)
        if (seen := (alone - overlap).sum()) < LEAST_VARIANCE_SEEN:
            return
        fitted = pulls.sum(0)
        null = pulls - fitted[:, :-1] @ leverages[:, :-1]
        own = np.einsum("snc,sc->sn", null, weights)
        spread = np.sqrt(((own - shared[:, -1:] * fitted[:, -1]) ** 2).sum(0))
        varies, length = spread > ROUNDING * size, basis[:, -1] @ flat[:, -1]
        self.estimate[nodes], self.se[nodes] = fitted[:, -1] / length, varies * spread / length
        self.df[nodes] = seen**2 / ((alone**2 - 2 * alone * overlap).sum() + ((shared.T @ shared) ** 2).sum())
        self.null[:, nodes], self.own[:, nodes] = null * varies[:, None], own * varies
        self.shared[:, nodes] = shared[:, None]


def independent_basis(columns: FloatArray) -> FloatArray:
    """Gram-Schmidt in order. A column that repeats those before it becomes zero."""
    basis = np.zeros(columns.shape)
    for index, column in enumerate(columns.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        if (length := np.sqrt(rest @ rest)) > REDUNDANT * max(np.sqrt(column @ column), REDUNDANT**0.5):
            basis[:, index] = rest / length
    return basis


def rank(columns: FloatArray) -> int:
    return int(independent_basis(columns).any(0).sum())
