"""The rational Chebyshev grid in time: s = s0 - S cot(φ), φ_j = jπ / (M + 1), j = 0..M+1.

Everything here is for S = 1. Derivatives scale with 1/S and quadrature weights with S, so members
with different S share one set of matrices.
"""

import math
from functools import cached_property, lru_cache

import torch
from torch import Tensor

MAX_SECTIONS = 4095  # dense time matrices take memory like the square of this
_COSINES = 2**21  # evaluated at once, which keeps the memory of a batch linear in M
_SPLIT_FLOPS = 3e6  # smaller products gain less from the even/odd split than its copies cost
_NARROW = 128  # columns, below which a product is faster transposed; see `_product`


def angles(sections: int, device: torch.device | None = None) -> Tensor:
    return torch.linspace(0, math.pi, sections + 2, dtype=torch.float64, device=device)


def unit_times(sections: int, device: torch.device | None = None) -> Tensor:
    """-cot(φ_j), from -inf to +inf."""
    times = -1 / angles(sections, device).tan()
    times[0], times[-1] = -math.inf, math.inf
    return times


class TimeMatrix:
    """A dense matrix applied along the time axis of (batch, time, size) tensors.

    Reversing time negates the matrix, so it maps even sequences to odd ones and back; two
    half-size products then do the work of one, in half the operations.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.T.contiguous().T

    @cached_property
    def _halves(self) -> Tensor:
        """The maps of the even and of the odd part: (2, rows / 2, columns / 2)."""
        rows, columns = ((size + 1) // 2 for size in self.matrix.shape)
        near, far = self.matrix[:rows, :columns].T, self.matrix[:rows, -columns:].flip(1).T
        halves = torch.stack([near + far, near - far]).div_(2).contiguous().mT
        if self.matrix.shape[1] % 2:
            halves[0, :, -1] /= 2  # the middle section is added to itself
        return halves

    def __call__(self, x: Tensor) -> Tensor:
        rows = self.matrix.shape[0]
        batch, _, size = x.shape
        if 2 * rows * x.numel() < _SPLIT_FLOPS:
            return _product(self.matrix.expand(batch, -1, -1), x)
        _, half, columns = self._halves.shape
        # With time first, the whole batch is one matrix product.
        early, late = x[:, :columns].transpose(0, 1), x[:, -columns:].flip(1).transpose(0, 1)
        parts = x.new_empty(2, columns, batch, size)
        torch.add(early, late, out=parts[0])
        torch.sub(early, late, out=parts[1])
        images = _product(self._halves, parts.flatten(2))
        a, b = images.unflatten(2, (batch, size)).transpose(1, 2).unbind()
        return torch.cat([a + b, (b - a)[:, : rows - half].flip(1)], dim=1)


def _product(matrices: Tensor, x: Tensor) -> Tensor:
    """BLAS is up to twice as fast if the result's rows are long, so a narrow one is transposed."""
    if x.shape[2] < _NARROW:
        return torch.bmm(x.mT, matrices.mT).mT
    return torch.bmm(matrices, x)


class TimeGrid:
    """Matrices for M interior sections. Those named `weighted` act on sqrt(w) u."""

    def __init__(self, sections: int, device: torch.device) -> None:
        self.sections, self.device = sections, device
        phi = angles(sections)
        self._sine = phi[1:-1].sin()
        self._signs = torch.ones_like(phi)
        self._signs[1::2] = -1
        self._signs[[0, -1]] /= 2
        self._root_weights = math.sqrt(math.pi / (sections + 1)) / self._sine
        # Differentiate the polynomial in cos φ. Differences of cosines are formed as products of
        # sines, and the diagonal from "constants have zero slope", to keep rounding small.
        half_sines = (torch.arange(2 * sections + 3) * (phi[1] / 2)).sin()
        sums = half_sines.unfold(0, sections + 2, 1)[1:-1]
        signed = torch.cat([half_sines[1 : sections + 2].flip(0), -half_sines[: sections + 2]])
        differences = signed.unfold(0, sections + 2, 1).flip(0)[1:-1]
        slopes = self._signs / (2 * sums * differences)
        slopes.diagonal(1).zero_()
        slopes.diagonal(1).copy_(-slopes.sum(1))
        self._derivative = slopes * (self._sine**3 / self._signs[1:-1])[:, None]

        self.derivative = TimeMatrix(self._derivative.to(device))
        """D_t: all M + 2 sections -> du/ds at the M interior ones."""
        self.root_weights = self._root_weights.to(device)[:, None]
        """sqrt(w_j), w_j = π / ((M + 1) sin² φ_j): (M, 1)."""
        self.weights = self.root_weights[:, 0] ** 2
        self.sawtooth = (self._signs * math.sqrt(math.pi) / 2).to(device)[None]
        """The L2 norm of the slope of the cos((M+1)φ) term, which D_t cannot see: (1, M + 2)."""
        self.weighted_sawtooth = self.sawtooth[:, 1:-1] / self.root_weights.T

    @cached_property
    def _weighted(self) -> Tensor:
        return self._root_weights[:, None] * self._derivative[:, 1:-1] / self._root_weights

    @cached_property
    def weighted_derivative(self) -> TimeMatrix:
        return TimeMatrix(self._weighted.to(self.device))

    @cached_property
    def weighted_transpose(self) -> TimeMatrix:
        return TimeMatrix(self._weighted.T.to(self.device))

    @cached_property
    def eigensystem(self) -> tuple[Tensor, Tensor]:
        """Eigenvalues (M, 1) and eigenvectors of DᵀD in weighted variables."""
        values, vectors = torch.linalg.eigh(self._weighted.T @ self._weighted)  # once, on the CPU
        return values.clamp_min(0).to(self.device)[:, None], vectors.to(self.device)

    @cached_property
    def last_terms(self) -> Tensor:
        """Sections -> the largest slopes of the last few cosine terms: (terms, M + 2)."""
        n = self.sections + 1
        orders = torch.arange(n - min(6, n // 3), n, dtype=torch.float64)[:, None]
        rows = 2 * self._signs.abs() * (orders * angles(self.sections)).cos() * orders / n
        return rows.to(self.device)


time_grid = lru_cache(maxsize=16)(TimeGrid)


def cosine_coefficients(sections: Tensor) -> Tensor:
    """c_k with u(φ) = Σ c_k cos(kφ), for real values along the second-last axis."""
    n = sections.shape[-2] - 1
    coefficients = torch.fft.hfft(sections.mT, 2 * n)[..., : n + 1].mT / n
    coefficients[..., 0, :] /= 2
    coefficients[..., -1, :] /= 2
    return coefficients


def oversample(sections: Tensor, intervals: int) -> tuple[Tensor, Tensor]:
    """u and du/dφ at φ = jπ / intervals, j = 0..intervals, by one zero-padded transform."""
    coefficients = cosine_coefficients(sections).mT / 2
    coefficients[..., 0] *= 2
    orders = torch.arange(coefficients.shape[-1], dtype=sections.dtype, device=sections.device)
    # u is even in φ and its slope is odd, so one transform carries both. Dividing the slope by
    # the number of terms keeps its size, and so its rounding, below that of u.
    spectrum = torch.complex(coefficients, coefficients * orders / len(orders))
    both = torch.fft.irfft(spectrum, 2 * intervals, norm="forward")
    forward = both[..., : intervals + 1]
    backward = torch.cat([both[..., :1], both[..., intervals:].flip(-1)], dim=-1)
    return ((forward + backward) / 2).mT, ((forward - backward) * (len(orders) / 2)).mT


def interpolate(sections: Tensor, phi: Tensor) -> Tensor:
    """The cosine series through (..., M + 2, size) sections, at the angles (..., count)."""
    orders = torch.arange(sections.shape[-2], dtype=phi.dtype, device=phi.device)
    coefficients = cosine_coefficients(sections)
    count = max(1, _COSINES // (math.prod(phi.shape[:-1]) * len(orders)))
    parts = [(part[..., None] * orders).cos_() @ coefficients for part in phi.split(count, -1)]
    return torch.cat(parts, dim=-2)


def angles_of(times: Tensor, scale: Tensor | float, center: Tensor | float) -> Tensor:
    return math.pi / 2 + torch.atan((times - center) / scale)
