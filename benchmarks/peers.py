"""What jflex is raced against, in NumPy, SciPy, PyLops, SigPy and ASTRA."""

from collections.abc import Callable
from typing import Any

import astra
import numpy as np
import pylops
import scipy.fft
import scipy.optimize
import sigpy.mri
from common import Standard, error_of

import jflex

Run = Callable[[], np.ndarray]


def astra_projector(A: jflex.ParallelBeam | jflex.FanBeam) -> int:
    rays, image = (
        (A.spacing, A.out_shape[1], np.asarray(A.angles)),
        astra.create_vol_geom(*A.in_shape),
    )
    if isinstance(A, jflex.ParallelBeam):
        return astra.create_projector("line", astra.create_proj_geom("parallel", *rays), image)
    distances = float(A.source_distance), float(A.detector_distance)
    fan = astra.create_proj_geom("fanflat", *rays, *distances)
    return astra.create_projector("line_fanflat", fan, image)


def csr_matrix(A: jflex.ParallelBeam, dtype: str) -> Any:
    return astra.matrix.get(astra.projector.matrix(astra_projector(A))).tocsr().astype(dtype)


def sparse_products(A: jflex.ParallelBeam, dtype: str) -> tuple[Callable, Callable]:
    """CSR in both directions."""
    matrix = csr_matrix(A, dtype)
    return matrix.dot, matrix.T.tocsr().dot


def fft_products(A: jflex.Blur, dtype: str) -> tuple[Callable, Callable]:
    """A square blur with a reflecting boundary, by real FFTs of a fast size on every core."""
    psf, n = np.asarray(A.psf, dtype), A.in_shape[0]
    k, before, after = len(psf) - 1, (len(psf) - 1) // 2, len(psf) // 2
    grid = (scipy.fft.next_fast_len(n + k, real=True),) * 2
    transfer = scipy.fft.rfft2(psf, grid)
    conjugate = transfer.conj()

    def filtered(x: np.ndarray, by: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(x, grid, workers=-1) * by, grid, workers=-1)

    def forward(x: np.ndarray) -> np.ndarray:
        extended = np.pad(x.reshape(n, n), (before, after), "symmetric")
        return filtered(extended, transfer)[k : k + n, k : k + n].ravel()

    def adjoint(y: np.ndarray) -> np.ndarray:
        x = filtered(np.pad(y.reshape(n, n), (k, 0)), conjugate)[: n + k, : n + k]
        for _ in range(2):
            x[before : 2 * before] += x[:before][::-1]
            x[before + n - after : before + n] += x[before + n :][::-1]
            x = x[before : before + n].T
        return x.ravel()

    return forward, adjoint


class Peers:
    """One problem in NumPy arrays, on the coefficients s = Ψx."""

    def __init__(self, problem: Standard, dtype: str) -> None:
        A = problem.example.A
        self.b = np.asarray(problem.example.b, dtype).ravel()
        self.noise_norm = float(problem.example.noise_norm)
        forward, adjoint = (fft_products if isinstance(A, jflex.Blur) else sparse_products)(
            A, dtype
        )
        truth = np.asarray(problem.example.x_true).ravel()
        self.H = pylops.FunctionOperator(forward, adjoint, self.b.size, truth.size, dtype=dtype)
        if problem.levels:
            haar = pylops.signalprocessing.DWT2D(A.in_shape, level=problem.levels, dtype=dtype)
            self.H, truth = self.H @ haar.H, haar.matvec(truth)
        self.truth = truth

    def error(self, s: np.ndarray) -> float:
        return error_of(s, self.truth)

    def flsqr_i(self, steps: int = 100) -> np.ndarray:
        """FLSQR-I with the discrepancy principle, and Gram-Schmidt twice on the filled rows."""
        (m, n), dtype, beta = self.H.shape, self.b.dtype, np.linalg.norm(self.b)
        U, V, Z = (np.empty((steps + 1, size), dtype) for size in (m, n, n))
        M, U[0], weights = np.zeros((steps + 1, steps), dtype), self.b / beta, 1

        def append(Q: np.ndarray, k: int, w: np.ndarray) -> np.ndarray:
            h = np.zeros(k + 1, dtype)
            for _ in range(2):
                c = Q[:k] @ w
                w, h[:k] = w - c @ Q[:k], h[:k] + c
            h[k] = np.linalg.norm(w)
            Q[k] = w / h[k]
            return h

        for k in range(steps):
            append(V, k, self.H.rmatvec(U[k]))
            Z[k] = weights * V[k]
            M[: k + 2, k] = append(U, k + 1, self.H.matvec(Z[k]))
            s = self._hybrid(M[: k + 2, : k + 1], beta).astype(dtype) @ Z[: k + 1]
            weights = np.sqrt(np.sqrt(s * s + 1e-6 * (s @ s) / n))
        return s

    def _hybrid(self, M: np.ndarray, beta: float) -> np.ndarray:
        left, sigma, right = np.linalg.svd(M)
        c = beta * left[0].astype(float)

        def excess(t: float) -> float:
            kept = c[:-1] / (1 + sigma.astype(float) ** 2 * np.exp(-t))
            return np.hypot(np.linalg.norm(kept), c[-1]) - 1.01 * self.noise_norm

        lam = np.exp(scipy.optimize.brentq(excess, -70, 40)) if excess(-70) < 0 else 0
        return (sigma * c[:-1] / (sigma**2 + lam)) @ right


def sigpy_at_its_best(kspace: Any, coils: Any, score: Callable[[Any], float]) -> tuple[Run, str]:
    """SigPy's wavelet or TV reconstruction at the λ of least error, for the fewest steps that come
    within 1% of that."""

    def run(app: type, lam: float, steps: int) -> np.ndarray:
        return app(kspace, coils, lam, max_iter=steps, show_pbar=False).run()

    apps = sigpy.mri.app.L1WaveletRecon, sigpy.mri.app.TotalVariationRecon
    unit = float(np.abs(kspace).max())
    tried = [(app, unit * 2.0**k) for app in apps for k in np.arange(-17, -10.5)]
    errors = [score(run(*setting, 100)) for setting in tried]
    best = tried[int(np.argmin(errors))]
    steps = next(n for n in range(10, 101, 10) if score(run(*best, n)) <= 1.01 * min(errors))
    return lambda: run(*best, steps), f"{steps} steps, error {score(run(*best, steps)):.3f}"
