"""The GLM families that can be projected, as functions of the linear predictor.

statsmodels' own families clip their means and work from them, which loses the tails that
tell slow convergence from separation.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from sm_synth.numerics.linalg import Array


class Family:
    """The Gaussian family with the identity link, and the interface of the others.

    With mean ``h(eta)`` and variance function ``V``, a row's score is
    ``(y - h) a``, where ``a = h' / V(h)`` is 1 for a canonical link.
    """

    title = "Gaussian"
    binary = False
    canonical = True

    def mean(self, eta: Array) -> Array:
        """Return ``h(eta)``."""
        return eta

    def link(self, mean: Array) -> Array:
        """Invert `mean`."""
        return mean

    def slope(self, eta: Array) -> Array:
        """Return ``h'(eta)``."""
        return np.ones(eta.shape)

    def gain(self, eta: Array) -> Array | float:
        """Return ``a``."""
        return 1.0

    def score(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return each row's score, and minus its derivative in `eta`."""
        return y - eta, np.ones(eta.shape)

    def loss(self, eta: Array, y: Array) -> Array:
        """Return minus each row's log-likelihood, up to a constant."""
        return (y - eta) ** 2 / 2

    def start(self, y: Array) -> Array:
        """Return a rough linear predictor for observed outcomes."""
        return y


class _Poisson(Family):
    title = "Poisson"

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def slope(self, eta: Array) -> Array:
        return np.exp(eta)

    def score(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return y - mean, mean

    def loss(self, eta: Array, y: Array) -> Array:
        return np.exp(eta) - y * eta

    def start(self, y: Array) -> Array:
        return np.log((y + y.mean()) / 2 + 1e-8)


class _Logit(Family):
    title = "Binomial"
    binary = True

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))  # several times as fast as SciPy's expit

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def slope(self, eta: Array) -> Array:
        tail = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2

    def score(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return y - mean, mean * (1 - mean)

    def loss(self, eta: Array, y: Array) -> Array:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta

    def start(self, y: Array) -> Array:
        return self.link((y + 0.5) / 2)


class _Probit(_Logit):
    canonical = False

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def slope(self, eta: Array) -> Array:
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def _hazards(self, eta: Array) -> tuple[Array, Array]:
        """Return ``h' / h`` and ``h' / (1 - h)``, which stay finite in both tails."""
        scaled = eta / np.sqrt(2)
        return np.sqrt(2 / np.pi) / special.erfcx(-scaled), np.sqrt(2 / np.pi) / special.erfcx(
            scaled
        )

    def gain(self, eta: Array) -> Array:
        return np.add(*self._hazards(eta))

    def score(self, eta: Array, y: Array) -> tuple[Array, Array]:
        up, down = self._hazards(eta)
        return y * up - (1 - y) * down, y * up * (up + eta) + (1 - y) * down * (down - eta)

    def loss(self, eta: Array, y: Array) -> Array:
        return -y * special.log_ndtr(eta) - (1 - y) * special.log_ndtr(-eta)


class _CLogLog(_Logit):
    canonical = False

    def _hazard(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, 300))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-self._hazard(eta))

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def slope(self, eta: Array) -> Array:
        hazard = self._hazard(eta)
        return hazard * np.exp(-hazard)

    def gain(self, eta: Array) -> Array:
        return 1 / special.exprel(-self._hazard(eta))

    def score(self, eta: Array, y: Array) -> tuple[Array, Array]:
        hazard, gain = self._hazard(eta), self.gain(eta)
        up = gain * np.exp(-hazard)
        return y * up - (1 - y) * hazard, y * up * (gain - 1) + (1 - y) * hazard

    def loss(self, eta: Array, y: Array) -> Array:
        return (1 - y) * self._hazard(eta) - y * np.log(self.mean(eta))


#: By the name of the link.
FAMILIES = {
    "identity": Family(),
    "log": _Poisson(),
    "logit": _Logit(),
    "probit": _Probit(),
    "cloglog": _CLogLog(),
}
