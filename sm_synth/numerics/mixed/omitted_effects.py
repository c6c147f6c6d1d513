"""The bias that many small omitted effects leave in a GLS fit.

The rows are ``y = W b + B c + e``, where the fit left out the ``r`` columns ``B``. With
``c ~ N(0, s t I)`` and ``cov(e) = s Sigma``, the residuals estimate the overdispersion ``s``, the
ratio ``t`` and `c` itself, and so how far the fit is from its target.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from sm_synth.numerics.linalg import Array, forward_solve, outer, psd_root
from sm_synth.numerics.mixed.blocks import GLSFit


@dataclass(frozen=True)
class OmittedEffects:
    """What a fit's residuals say of the columns that it left out.

    Attributes
    ----------
    pvalue : float
        Of the likelihood-ratio test that they have no effect.
    scale : float
        ``s``, the overdispersion that they leave. It is at least 1.
    squared_bias : ndarray, (p, p)
        The expected outer product of the bias of the last ``p`` coefficients.
    """

    pvalue: float
    scale: float
    squared_bias: Array


def omitted_effects(fit: GLSFit, columns: Array, target: Array) -> OmittedEffects:
    """Estimate ``s`` and ``t`` by REML.

    `columns`, (k, m, r), is ``B`` for the first ``k`` blocks of `fit`, and `target`, (p, r), is
    how far ``c`` moves what the last ``p`` coefficients should be.
    """
    white = np.zeros((*fit.resid.shape, columns.shape[2]))
    white[: len(columns)] = forward_solve(fit.chol[: len(columns)], columns)
    white, basis = white.reshape(fit.resid.size, -1), fit.basis.reshape(fit.resid.size, -1)
    absorbed = basis.T @ white
    bias = (fit.root @ absorbed)[-len(target) :] - target
    axes, size, directions = np.linalg.svd(white - basis @ absorbed, full_matrices=False)
    seen = size > 1e-6 * np.linalg.norm(white)
    if not seen.any():
        return OmittedEffects(1.0, 1.0, np.zeros((len(target),) * 2))
    size, directions, along = size[seen], directions[seen], fit.resid.ravel() @ axes[:, seen]
    df, rest = fit.n_rows - len(fit.params), max(fit.rss - along @ along, 0.0)

    def profile(ratio: float) -> tuple[float, float]:
        """Return minus twice the log-likelihood, and the scale that is best for this ratio."""
        spread = 1 + ratio * size**2
        rss = rest + (along**2 / spread).sum()
        scale = max(rss / df, 1.0)
        return rss / scale + df * np.log(scale) + np.log(spread).sum(), scale

    grid = np.arange(-5.0, 16.0) - 2 * np.log(size[0])
    near = min(grid, key=lambda x: profile(np.exp(x))[0])
    best = optimize.minimize_scalar(
        lambda x: profile(np.exp(x))[0], bounds=(near - 1, near + 1), options={"xatol": 1e-8}
    )
    ratio = np.exp(best.x)
    (deviance, scale), learned = profile(ratio), 1 - 1 / (1 + ratio * size**2)
    along_bias = bias @ directions.T
    unknown = bias @ bias.T - along_bias * learned @ along_bias.T
    return OmittedEffects(
        # Half of the test's distribution lies at zero, as a variance cannot be negative.
        pvalue=float(stats.chi2.sf(profile(0.0)[0] - deviance, 1) / 2),
        scale=scale,
        squared_bias=outer(along_bias @ (learned * along / size)) + scale * ratio * unknown,
    )


def at_least(cov: Array, floor: Array) -> Array:
    """Widen `cov`, (p, p), in just the directions where it is below `floor`."""
    lower = np.linalg.cholesky(cov)[None]
    white = forward_solve(lower, forward_solve(lower, floor[None])[0].T[None])[0]
    excess = lower[0] @ psd_root(white - np.eye(len(cov)))
    return cov + excess @ excess.T
