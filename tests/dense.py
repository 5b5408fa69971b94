"""The paper's methods and the rules for λ in dense NumPy, written for clarity alone."""

from types import SimpleNamespace

import numpy as np
import scipy.optimize


def orthonormalise(Q, w):
    for _ in range(2):
        w = w - Q @ (Q.conj().T @ w)
    return np.column_stack([Q, w / np.linalg.norm(w)])


def lp_weights(s, p=1.0):
    return (abs(s) ** 2 + 1e-6 * np.mean(abs(s) ** 2)) ** ((2 - p) / 4)


def flexible(A, b, method, hybrid, choose, steps, weights=lp_weights, x0=None):
    """x and the λ of each step. `choose(small)` picks λ from functions of it."""
    m, n = A.shape
    start = x = np.zeros(n) if x0 is None else x0
    r = b - A @ start
    U, V, Z, lams = r[:, None] / np.linalg.norm(r), np.zeros((n, 0)), np.zeros((n, 0)), []
    for k in range(1, steps + 1):
        V = U if method == "FGMRES" else orthonormalise(V, A.conj().T @ U[:, -1])
        Z = np.column_stack([Z, V[:, -1] * (weights(x) if x.any() else 1)])
        U = orthonormalise(U, A @ Z[:, -1])
        left = A.conj().T if method == "FLSMR" else np.eye(m)
        penalty = np.linalg.qr(Z, mode="r") if hybrid == "R" else np.eye(k)
        small = _small_problem(A, b, start, Z, left, penalty)
        lams.append(choose(small))
        x = small.x(lams[-1])
    return x, np.array(lams)


def _small_problem(A, b, start, Z, left, penalty):
    def data_to_x(lam):
        stacked = np.vstack([left @ A @ Z, np.sqrt(lam) * penalty])
        return Z @ np.linalg.pinv(stacked)[:, : len(left)] @ left

    def x(lam):
        return start + data_to_x(lam) @ (b - A @ start)

    return SimpleNamespace(
        k=Z.shape[1],
        x=x,
        residual=lambda lam: np.linalg.norm(A @ x(lam) - b),
        trace=lambda lam: np.trace(A @ data_to_x(lam)).real,
        sigma=np.linalg.svd(left @ A @ Z @ np.linalg.inv(penalty), compute_uv=False),
    )


def discrepancy(target):
    def choose(small):
        if small.residual(0) > target:
            return 0.0
        return np.exp(scipy.optimize.brentq(lambda t: small.residual(np.exp(t)) - target, -60, 20))

    return choose


def secant(target, first):
    lams = [first]

    def choose(small):
        lam, floor = lams[-1], small.residual(0)
        lams.append(lam * abs((target - floor) / (small.residual(lam) - floor)))
        return lam

    return choose


def minimise(f):
    grid = np.linspace(-30, 12, 85)
    best = np.argmin([f(np.exp(t)) for t in grid])
    if f(0) <= f(np.exp(grid[best])) * (1 + 1e-12):
        return 0.0
    bracket = tuple(grid[best - 1 : best + 2])
    return np.exp(scipy.optimize.brent(lambda t: f(np.exp(t)), brack=bracket, tol=1e-10))


def gcv(small, weight=1.0):
    return minimise(
        lambda lam: (small.residual(lam) / (small.k + 1 - weight * small.trace(lam))) ** 2
    )


def wgcv():
    weights = []

    def choose(small):
        lam, h = small.sigma[-1] ** 2, 1e-5
        r, t = small.residual(lam), small.trace(lam)
        dr, dt = (f(lam * (1 + h)) - f(lam * (1 - h)) for f in (small.residual, small.trace))
        weights.append(min(1, (small.k + 1) * dr / (dr * t - r * dt)))
        return gcv(small, np.mean(weights))

    return choose


def optimal(x_true):
    return lambda small: minimise(lambda lam: np.linalg.norm(small.x(lam) - x_true))
