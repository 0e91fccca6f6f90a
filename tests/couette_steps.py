"""Plane Couette flow in time, by Chebyshev collocation of v and the vertical vorticity.

It shares nothing with torchorb: numpy alone, the convective form, Crank-Nicolson and Heun.
"""

import numpy as np


def _slopes(count):
    y = -np.cos(np.pi * np.arange(count) / (count - 1))
    weights = np.r_[2, np.ones(count - 2), 2] * (-1.0) ** np.arange(count)
    entries = np.outer(weights, 1 / weights) / (np.subtract.outer(y, y) + np.eye(count))
    return y, entries - np.diag(entries.sum(1))


def couette_steps(u, duration, Re, Lx, Lz, step=0.02):
    """A deviation (3, x, y, z) a while later."""
    _, nx, ny, nz = u.shape
    (y, d), one = _slopes(ny), np.eye(ny)
    a = 2j * np.pi / Lx * np.fft.fftfreq(nx, 1 / nx)[:, None, None]
    c = 2j * np.pi / Lz * np.arange(nz // 2 + 1)[:, None]
    kept = (abs(a) < np.pi * nx / Lx - 1e-9) & (abs(c) < np.pi * nz / Lz - 1e-9)
    k2, rows = -(a * a + c * c).real, np.fft.fftfreq(nx, 1 / nx).astype(int)
    laplacian, fine = d @ d - k2[..., None] * one, (2 * nx, 2 * nz)

    def values(modes):
        padded = np.zeros((*modes.shape[:-3], fine[0], nz + 1, ny), complex)
        padded[..., rows, : nz // 2 + 1, :] = modes
        return np.fft.irfft2(padded, fine, axes=(-3, -2), norm="forward")

    def terms(q):
        flow = values(q) + np.array([1, 0, 0])[:, None, None, None] * y
        n = -(flow[0] * values(a * q) + flow[1] * values(q @ d.T) + flow[2] * values(c * q))
        n[0] -= flow[1]
        n = np.fft.rfft2(n, axes=(-3, -2), norm="forward")[:, rows, : nz // 2 + 1] * kept
        return -k2 * n[1] - (a * n[0] + c * n[2]) @ d.T, c * n[0] - a * n[2], n[::2, 0, 0]

    def stepper(mass, stiffness, conditions):
        left, right = mass - step / 2 / Re * stiffness, mass + step / 2 / Re * stiffness
        left[..., list(conditions), :] = np.array(list(conditions.values()))
        inverse = np.linalg.inv(left) * ~np.isin(range(ny), list(conditions))
        carry = inverse @ right
        return lambda x, n: (carry @ x[..., None] + step * inverse @ n[..., None])[..., 0]

    walls = {0: one[0], ny - 1: one[-1]}
    steppers = (
        stepper(laplacian, laplacian @ laplacian, walls | {1: d[0], ny - 2: d[-1]}),
        stepper(one, laplacian, walls),
        stepper(one, d @ d, walls),
    )

    def advanced(q, n):
        parts = q[1], c * q[0] - a * q[2], q[::2, 0, 0]
        v, eta, mean = (each(x, m) for each, x, m in zip(steppers, parts, n, strict=True))
        slope, square = v @ d.T, np.where(k2, k2, 1)
        result = np.stack([(a * slope - c * eta) / square, v, (c * slope + a * eta) / square])
        result[:, 0, 0] = mean[0], 0 * y, mean[1]
        return result

    q = np.fft.rfft2(u.swapaxes(2, 3), axes=(1, 2), norm="forward") * kept
    for _ in range(round(duration / step)):
        first = terms(q)
        second = terms(advanced(q, first))
        q = advanced(q, [(m + n) / 2 for m, n in zip(first, second, strict=True)])
    return np.fft.irfft2(q, (nx, nz), axes=(1, 2), norm="forward").swapaxes(2, 3)
