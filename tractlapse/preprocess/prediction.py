"""Predicting each volume from the others, with a Gaussian process over q-space (Andersson and Sotiropoulos 2015).

The covariance is a sum of fixed terms whose weights are fitted to the scan. It depends on the gradients alone, so
that it cannot learn which volumes are misplaced alike. One form serves shells and grids.
"""

import numpy as np
import scipy

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.scan import Gradients

# µm²/ms
ISOTROPIC = (0.0, 0.3, 0.8, 1.5, 3.0)
FIBRES = ((2.0, 0.0), (1.0, 0.5))  # axial less radial diffusivity, and radial diffusivity
ORDERS = (0, 2, 4, 6, 8)
SHELL_REACH = 0.5  # in √(b / 1000): how far a departure from the model carries from one b-value to another
MOST_FITTED = 128  # volumes that suffice to fit the weights
JITTER = 1e-6


class Predictor:
    """Keeps its weights between fits, so that later fits are short."""

    def __init__(self, gradients: Gradients) -> None:
        self.terms = _terms(gradients)
        self.weights: FloatArray | None = None
        count = min(len(gradients), MOST_FITTED)
        self.fitted = np.argsort(gradients.bvals, kind="stable")[np.linspace(0, len(gradients) - 1, count).astype(int)]

    def precision(self, products: FloatArray) -> FloatArray:
        """The inverse covariance between volumes, fitted to their mean products (volumes, volumes)."""
        products = np.asarray(products, float) / max(float(np.mean(np.diag(products))), 1e-30)
        block = np.ix_(self.fitted, self.fitted)
        terms = np.array([term[block] for term in self.terms], float)
        self.weights = fit_weights(terms, products[block], self.weights, rounds=40 if self.weights is None else 15)
        covariance = sum(weight * term.astype(float) for weight, term in zip(self.weights, self.terms, strict=True))
        return np.linalg.inv(covariance + JITTER * np.eye(len(products)))


def leave_one_out(precision: FloatArray) -> FloatArray:
    """Row v weighs the other volumes to predict volume v (Rasmussen and Williams 2006, equation 5.12)."""
    return np.asarray(np.eye(len(precision)) - precision / np.diag(precision)[:, None], np.float32)


def fit_weights(
    terms: Array, products: Array, start: FloatArray | None = None, known: Array | None = None, rounds: int = 40
) -> FloatArray:
    """Weights w ≥ 0 for which `known` + Σ w·terms is the most likely covariance of data with these mean products.

    The update is the minorise-maximise step for variance components (Zhou et al. 2019). `products` may be a single
    observation, which stands for its product with itself.
    """
    single, products = (products, np.outer(products, products)) if products.ndim == 1 else (None, products)
    size, flat = len(products), terms.reshape(len(terms), -1)
    sizes = np.maximum(np.trace(terms, axis1=1, axis2=2), 1e-30)
    even = max(float(np.trace(products)), 1e-12) / sizes / len(terms)
    weights = even if start is None else np.maximum(start, 1e-5 * even)
    known = JITTER * np.eye(size) if known is None else known
    for _ in range(rounds):
        precision = _inverse(known + (weights @ flat).reshape(size, size))
        pulled = precision @ products @ precision if single is None else np.outer(*[precision @ single] * 2)
        explained, expected = flat @ pulled.ravel(), flat @ precision.ravel()
        weights = weights * np.sqrt(np.maximum(explained, 0) / np.maximum(expected, 1e-30))
    return np.asarray(weights)


def _inverse(covariance: Array) -> FloatArray:
    """By Cholesky's factor, unless rounding has left none."""
    factor, failed = scipy.linalg.lapack.dpotrf(covariance.T, lower=True)
    if failed:
        return np.linalg.inv(covariance)
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(inverse.T @ inverse)


def _terms(gradients: Gradients) -> list[FloatArray]:
    """A fibre of random direction gives rₗ(b) rₗ(b′) Pₗ(cos θ) for each order l, with rₗ its response."""
    b = gradients.bvals / 1000
    cosines = np.clip(gradients.directions @ gradients.directions.T, -1, 1)
    nodes, quadrature = np.polynomial.legendre.leggauss(48)
    nearby = np.exp(-0.5 * (np.subtract.outer(np.sqrt(b), np.sqrt(b)) / SHELL_REACH) ** 2)
    terms = [np.eye(len(b)), np.diag(np.exp(-b))]  # thermal noise, and noise that grows with the signal
    terms += [np.outer(decay, decay) for decay in np.exp(-np.outer(ISOTROPIC, b))]
    for order in ORDERS:
        angular = scipy.special.eval_legendre(order, cosines)
        for axial, radial in FIBRES:
            response = np.exp(-np.outer(b, radial + axial * nodes**2)) @ (
                quadrature * scipy.special.eval_legendre(order, nodes)
            )
            terms.append(np.outer(response, response) * angular)
        if order <= 2:
            terms.append(terms[-len(FIBRES)] * nearby)
    return [term / term.max() for term in terms if term.max() > 1e-20]
