"""The default detector's evidence for a leak in a fixed set of rows, from the model alone."""

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.detection.sequential.evidence import log_bayes_heavy_tailed


def window_evidence(residuals: Array, signatures: Array, covariance: Array, *, size: float) -> Array:
    """The log Bayes factor of one leak anywhere, in all rows, against none. Leading axes are separate scenarios.

    Args:
        residuals: Rows × gauges: the readings less those expected without a leak, with NaN for gaps.
        signatures: Rows × gauges × sites: what 1 m³/s lost at each site adds, on the same conditions.
        covariance: Rows × gauges × gauges, of the errors that differ from row to row.
        size: A usual leak (m³/s).
    """
    seen = np.isfinite(residuals)
    both = seen[..., :, None] & seen[..., None, :]
    lower = np.linalg.cholesky(np.where(both, covariance, np.eye(seen.shape[-1])))
    whiten = np.linalg.inv(lower) * both

    def stacked(values: Array) -> Array:
        white = whiten @ values
        return white.reshape(*white.shape[:-3], -1, white.shape[-1])

    residual, signature = stacked(np.nan_to_num(residuals)[..., None]), stacked(signatures)
    odds = log_bayes_heavy_tailed((signature * residual).sum(axis=-2), (signature**2).sum(axis=-2), size)
    return special.logsumexp(odds, axis=-1) - np.log(odds.shape[-1])
