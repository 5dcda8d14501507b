"""Lower factors of covariance matrices that may have reduced rank, on arrays.

Cholesky's algorithm magnifies rounding errors by the inverse of each pivot. After a small one it
cannot tell a singular matrix from an indefinite one (Higham 1990), but the eigenvalues can.
"""

import numpy as np

from ssm_gpo._types import Array

# While each pivot keeps this share of its variance, Cholesky's errors stay below about 1e-12.
_SAFE_PIVOT = 1e-4
# An eigenvalue of the correlations that is less negative than this is rounding error. It is half
# the digits, since a covariance may come from a Lyapunov equation or be a difference of two.
INDEFINITE = 1e-8
# An eigenvalue below this share of the largest is within the error of computing it.
_ZERO_EIGENVALUE = 1e-14
# A row with so small a share of its length outside the span of the earlier rows lies in that span.
_IN_SPAN = 1e-10
# A variance of zero that comes from a subtraction is left with errors of up to this share of the
# variances that were subtracted. That is 2^10 roundings, so such an error has at most ten bits.
_CANCELLATION, _CANCELLED_BITS = 2e-13, 10


def mended_factor(matrix: Array, factor: Array) -> Array:
    """Cholesky's `factor` of each matrix, replaced where it cannot be trusted.

    Only the lower triangle is read. An indefinite matrix gives NaN.
    """
    is_safe = _diagonal(factor) ** 2 >= _SAFE_PIVOT * _diagonal(matrix)
    if is_safe.all():
        return factor
    # Cholesky's zeros are exact, which is worth keeping where a zero column has left nothing out.
    scales = np.sqrt(np.abs(_diagonal(matrix)))
    errors = np.abs(np.tril(factor @ factor.mT - matrix))
    is_whole = (errors <= _CANCELLATION * scales[..., :, None] * scales[..., None, :]).all(axis=-2)
    is_safe |= (_diagonal(factor) == 0) & is_whole
    is_doubtful = ~is_safe.all(axis=-1) & np.isfinite(np.tril(matrix)).all(axis=(-2, -1))
    if not is_doubtful.any():
        return factor
    lower = np.tril(matrix[is_doubtful])
    covariances = lower + np.tril(lower, -1).mT
    roots = _square_roots(covariances)
    # Only now, since a variance may also be tiny because of its units.
    failed = np.isnan(roots).any(axis=(1, 2))
    roots[failed] = _square_roots(_without_cancelled(covariances[failed]))
    factor = np.array(factor)
    factor[is_doubtful] = _triangular(roots)
    return factor


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _square_roots(covariances: Array) -> Array:
    """R with R R' = covariance, or NaN. It works on correlations, so units play no part."""
    scales = np.sqrt(np.abs(_diagonal(covariances)))
    products = scales[:, :, None] * scales[:, None, :]
    is_bounded = (np.abs(covariances) <= (1 + INDEFINITE) * products).all(axis=(1, 2))
    is_used = is_bounded[:, None, None] & (products > 0)
    correlations = np.divide(covariances, products, out=np.zeros_like(products), where=is_used)
    values, vectors = np.linalg.eigh(correlations)
    is_valid = is_bounded & (values[:, 0] >= -INDEFINITE)
    values = np.where(values > _ZERO_EIGENVALUE * values[:, -1:], values, 0.0)
    roots = scales[:, :, None] * vectors * np.sqrt(values)[:, None, :]
    return np.where(is_valid[:, None, None], roots, np.nan)


def _without_cancelled(covariances: Array) -> Array:
    """With zeros for each variable whose whole row is no more than rounding error.

    Being small is not enough, since the units may differ. The row must also show that it came from
    a larger variance: by a covariance with that variable, or by having lost its digits.
    """
    sizes, variances = np.abs(covariances), _diagonal(covariances)
    mantissas = np.frexp(sizes)[0] * 2**_CANCELLED_BITS
    has_few_bits = (mantissas == np.rint(mantissas)).all(axis=2, keepdims=True)
    sources = np.where((sizes > 0) | has_few_bits, variances[:, None, :], 0.0)
    is_kept = sizes.max(axis=2) > _CANCELLATION * sources.max(axis=2)
    return covariances * (is_kept[:, :, None] & is_kept[:, None, :])


def _triangular(roots: Array) -> Array:
    """Lower L with L L' = R R', by modified Gram-Schmidt. A dependent row gives a zero column."""
    factors, rest = np.zeros_like(roots), roots.copy()
    negligible = _IN_SPAN * np.linalg.norm(roots, axis=2)
    for j in range(roots.shape[1]):
        length = np.linalg.norm(rest[:, j], axis=1)
        direction = rest[:, j] / np.where(length <= negligible[:, j], np.inf, length)[:, None]
        factors[:, j:, j] = np.einsum("nik,nk->ni", rest[:, j:], direction)
        rest[:, j:] -= factors[:, j:, j, None] * direction[:, None, :]
    return factors
