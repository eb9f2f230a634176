"""The papers' algorithms in plain NumPy, on one small logistic problem. Each yields x_1, x_2, ..."""

from itertools import count
from math import ceil, log, sqrt

import numpy as np
from numpy.linalg import norm
from scipy.optimize import brentq
from scipy.special import expit

SEED, n, d = 3, 12, 4
_rng = np.random.default_rng(0)
A = (_rng.standard_normal((n, d)) + 0.5) * [0.3, 1, 2, 3]  # so that centring or scaling would show
b = np.where(A @ [1, -1, 1, -0.5] + _rng.logistic(size=n) > 0, 1.0, -1.0)
Lm, L2, x0 = (A**2).sum(axis=1).max() / 4, 0.02, np.zeros(d)
ALL = np.arange(n)


def f(x, rows=ALL):
    return np.logaddexp(0, -b[rows] * (A[rows] @ x)).mean()


def grad(x, rows=ALL):
    rows = np.atleast_1d(rows)
    return A[rows].T @ (-b[rows] * expit(-b[rows] * (A[rows] @ x))) / len(rows)


def bregman(u, y, rows=ALL):
    return f(u, rows) - f(y, rows) - grad(y, rows) @ (u - y)


def soft(x, t):
    return np.sign(x) * np.maximum(np.abs(x) - t, 0)


def root(c, q):
    """Of a^2 = (1 - a) c + q a."""
    return (q - c + sqrt((q - c) ** 2 + 4 * c)) / 2


def draws(t, size=n):
    return np.random.default_rng([SEED, t]).integers(n, size=size)


class Papers:
    """For the penalty g = l1 |x|_1 + L2 |x|^2 / 2, the smoothness L, and the rows of each shard."""

    def __init__(self, l1, L, shards):
        self.l1, self.L, self.shards = l1, L, shards

    def F(self, x, kappa=0.0, y=0.0):
        return f(x) + self.l1 * np.abs(x).sum() + L2 * x @ x / 2 + kappa * norm(x - y) ** 2 / 2

    def prox(self, x, t, kappa=0.0, y=0.0):
        return soft(x + t * kappa * y, t * self.l1) / (1 + t * (L2 + kappa))

    def T(self, x, kappa=0.0, y=0.0):
        return self.prox(x - grad(x) / self.L, 1 / self.L, kappa, y)

    def J(self, y, kappa):
        x = y
        for _ in range(600):
            x = self.T(x, kappa, y)
        return x

    # Full gradients

    def momentum(self, thetas):
        x = y = x0
        for theta in thetas:
            x, old = self.T(y), x
            y = x + theta * (x - old)
            yield x

    def apg(self):
        x, y, a = x0, x0, 1.0
        while True:
            x, old, a_next = self.T(y), x, root(a * a, L2 / (self.L + L2))
            y, a = x + a * (1 - a) / (a * a + a_next) * (x - old), a_next
            yield x

    def fista(self, monotone=False):
        x, y, t = x0, x0, 1.0
        while True:
            z, old, t_next = self.T(y), x, (1 + sqrt(1 + 4 * t * t)) / 2
            x = min(z, x, key=self.F) if monotone else z
            y, t = x + t / t_next * (z - x) + (t - 1) / t_next * (x - old), t_next
            yield x

    def v_fista(self):
        condition = (self.L + L2) / L2
        return self.momentum((sqrt(condition) - 1) / (sqrt(condition) + 1) for _ in count())

    def free_rwapg(self, L=1.0):
        x, y, a, mu = x0, x0, 1.0, L / 2
        while True:
            while bregman(z := self.prox(y - grad(y) / L, 1 / L), y) > L * norm(z - y) ** 2 / 2:
                L *= 2
            a_next = root(a * a, mu / L)
            y_next = z + a * (1 - a) / (a * a + a_next) * (z - x)
            mu = mu / 2 + bregman(y_next, y) / norm(y_next - y) ** 2
            x, y, a = z, y_next, a_next
            yield x

    def napg(self, L, batch=n, mus=(L2,) * n):
        """With a smaller batch it is SNAPG-V2. The L2 term counts in f."""
        x, v, a, last = x0, x0, 1.0, L
        for k in count():
            rows = np.random.default_rng([SEED, k]).choice(n, batch, replace=False)
            while True:
                alpha = root(a * a * (last + L2) / (L + L2), np.mean(mus) / (L + L2)) if k else 1.0
                tau = (L + L2) * (1 - alpha) / ((L + L2) * alpha - np.take(mus, rows).mean())
                y = (v + tau * x) / (1 + tau)
                if bregman(z := self.prox(y - grad(y, rows) / L, 1 / L), y, rows) <= L * norm(z - y) ** 2 / 2:
                    break
                L *= 2
            x, v, a, last, L = z, x + (z - x) / alpha, alpha, L, 0.9 * L
            yield x

    def agm(self, h=None, triangles=False):
        x, v, h = x0, x0, h or (lambda k: k / (2 * self.L))
        for k in count():
            w = 1 / (1 + self.L * h(k)) if k else 1.0
            y = w * v + (1 - w) * x
            v = self.prox(v - h(k + 1) * grad(y), h(k + 1))
            x = w * v + (1 - w) * x if triangles else self.T(y)
            yield x

    def descent(self, step):
        x = x0
        for k in count(1):
            yield (x := self.prox(x - step(k) * grad(x), step(k)))

    def ppm(self, t):
        x = x0
        while True:
            yield (x := self.J(x, 1 / t))

    def gueler(self, t):
        x, v, A_k = x0, x0, 1 / t
        while True:
            a = root(A_k * t, 0)
            y = (1 - a) * x + a * v
            x = self.J(y, 1 / t)
            v, A_k = v + (x - y) / a, (1 - a) * A_k
            yield x

    # Inner methods: step t from x, on F + kappa |x - y|^2 / 2, with the memory m

    def proximal_gradient(self, t, x, kappa, y, m):
        return self.T(x, kappa, y)

    def svrg(self, t, snapshot, kappa, y, m):
        x, points, eta = snapshot, [], 0.1 / Lm
        for i in draws(t):
            x = self.prox(x - eta * (grad(x, i) - grad(snapshot, i) + grad(snapshot)), eta, kappa, y)
            points.append(x)
        return np.mean(points, axis=0)

    def saga(self, t, x, kappa, y, m):
        table, eta = m.setdefault("table", np.array([grad(x, i) for i in ALL])), 1 / (3 * Lm)
        for i in draws(t):
            slope = grad(x, i)
            x = self.prox(x - eta * (slope - table[i] + table.mean(axis=0)), eta, kappa, y)
            table[i] = slope
        return x

    def sag(self, t, x, kappa, y, m):
        table = m.setdefault("table", np.array([grad(x, i) - grad(x) for i in ALL]))
        table -= kappa * (y - m.get("y", y))
        m["y"] = y
        for i in draws(t):
            table[i] = grad(x, i) + L2 * x + kappa * (x - y)
            x = x - table.mean(axis=0) / (16 * (Lm + L2 + kappa))
        return x

    def miso(self, t, x, kappa, y, m):
        s, delta = L2 + kappa, min(1, (L2 + kappa) * n / (2 * Lm))
        c = m.setdefault("c", np.array([x - (grad(x, i) + L2 * x + kappa * (x - y)) / s for i in ALL]))
        c += kappa / s * (y - m.get("y", y))
        m["y"] = y
        for i in draws(t):
            x = soft(c.mean(axis=0), self.l1 / s)
            c[i] += delta * (x - (grad(x, i) + L2 * x + kappa * (x - y)) / s - c[i])
        return soft(c.mean(axis=0), self.l1 / s)

    def finito(self, t, x, kappa, y, m):
        points = m.setdefault("points", np.tile(x, (n, 1)))

        def iterate():
            slopes = [grad(u, i) + L2 * u + kappa * (u - y) for i, u in enumerate(points)]
            return points.mean(axis=0) - np.mean(slopes, axis=0) / (2 * (L2 + kappa))

        for i in draws(t):
            points[i] = iterate()
        return iterate()

    def sdca(self, t, x, kappa, y, m):
        alpha, ridge = m.setdefault("alpha", np.zeros(n)), L2 + kappa
        for i in draws(t, 2 * n):
            alpha[i] = 0
            z, q = b[i] * A[i] @ (kappa * y + A.T @ (b * alpha) / n) / ridge, A[i] @ A[i] / (ridge * n)
            alpha[i] = brentq(lambda a: expit(-z - q * a) - a, 0, 1, xtol=1e-16)  # noqa: B023
        return (kappa * y + A.T @ (b * alpha) / n) / ridge

    def alone(self, inner):
        x, m = x0, {}
        for t in count():
            yield (x := inner(t, x, 0.0, x, m))

    def catalyst(self, inner, kappa, has_own_start=False):
        """With one pass for each subproblem: the criterion C3."""
        x, y, y_old, m, q = x0, x0, x0, {}, L2 / (L2 + kappa)
        for t in count():
            w = x + (1 - q) * (y - y_old)
            start = min(self.T(w, kappa, y) if self.l1 else w, x, key=lambda z: self.F(z, kappa, y))
            x, old = inner(t, x if has_own_start else start, kappa, y, m), x
            y, y_old = x + (1 - sqrt(q)) / (1 + sqrt(q)) * (x - old), y
            yield x

    def four_wheel(self, inner, kappa_c):
        x, v, a, kappa, t = x0, x0, 1.0, kappa_c, count()
        for k in count(1):
            while True:
                z = inner(next(t), self.T(x, kappa, x) if self.l1 else x, kappa, x, {})
                slope = grad(z) + L2 * z + kappa * (z - x)
                slope = np.where(z == 0, soft(slope, self.l1), slope + self.l1 * np.sign(z))
                if self.F(z, kappa, x) <= self.F(x) and norm(slope) <= kappa * norm(z - x):
                    break
                kappa *= 2
            y = a * v + (1 - a) * x
            u = self.T(y, kappa_c, y) if self.l1 else y
            for _ in range(ceil(log(k + 1))):
                u = inner(next(t), u, kappa_c, y, {})
            x, v, a = min(u, z, key=self.F), x + (u - x) / a, root(a * a, 0)
            yield x

    # Baselines. The shards are equally large

    def batches(self, t, size):
        """For each shard, a function that gives its next batch in round t."""
        rngs = [np.random.default_rng([SEED, t, s]) for s in range(len(self.shards))]
        return [
            lambda rng=rng, rows=rows: rows[rng.choice(len(rows), size, replace=False)]
            for rng, rows in zip(rngs, self.shards, strict=True)
        ]

    def estimate(self, t, size, x):
        return np.mean([grad(x, draw()) for draw in self.batches(t, size)], axis=0)

    def sgd(self, step, size):
        x = x0
        for t in count():
            yield (x := soft(x - step * (self.estimate(t, size, x) + L2 * x), step * self.l1))

    def adam(self, step, size):
        x, m, v = x0, 0, 0
        for t in count():
            g = self.estimate(t, size, x) + L2 * x
            m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g * g
            each = step / (np.sqrt(v / (1 - 0.999 ** (t + 1))) + 1e-8)
            yield (x := soft(x - each * m / (1 - 0.9 ** (t + 1)), each * self.l1))

    def local_sgd(self, step, size, K, scaffold=False):
        x, c = x0, np.zeros((len(self.shards), d))
        for t in count():
            ys, mean = np.tile(x, (len(c), 1)), c.mean(axis=0)
            for y, own, draw in zip(ys, c, self.batches(t, size), strict=True):
                for _ in range(K):
                    y -= step * (grad(y, draw()) + L2 * y - own + mean)
            c += scaffold * ((x - ys) / (K * step) - mean)
            yield (x := ys.mean(axis=0))

    def admm(self, rho):
        z, (xs, us) = x0, np.zeros((2, len(self.shards), d))
        while True:
            for x, u, rows in zip(xs, us, self.shards, strict=True):
                for _ in range(300):
                    x -= (grad(x, rows) + rho * (x - z + u)) / (Lm + rho)
            z = self.prox((xs + us).mean(axis=0), 1 / rho)
            us += xs - z
            yield z

    def katyusha(self, L):
        snapshot, y, z, m, t = x0, x0, x0, 2 * n // len(self.shards), count()
        tau = min(sqrt(m * L2 / (3 * L)), 0.5)
        while True:
            alpha, ys = 1 / (3 * tau * L), []
            for _, step in zip(range(m), t, strict=False):
                x = tau * z + snapshot / 2 + (0.5 - tau) * y
                g = grad(snapshot) + self.estimate(step, 1, x) - self.estimate(step, 1, snapshot)
                z, y = self.prox(z - alpha * g, alpha), self.prox(x - g / (3 * L), 1 / (3 * L))
                ys.append(y)
            yield (snapshot := np.average(ys, 0, (1 + alpha * L2) ** np.arange(m)))
