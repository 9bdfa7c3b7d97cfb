"""A linear equation with chosen features: as jpos takes it, and its exact moments."""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

import jpos

SWITCH, WALL, MARKS = 0.37, 0.8, (0.5, 1.0)
# The second is the seam of a continued run.
DATES, KEPT = (0.21, 0.5), 0.7


@dataclasses.dataclass(frozen=True)
class Equation:
    """`dx = ((operator - loss) x + drive(t)) dt + (floor + slope x) mixing dW`, and at the
    `rate` a jump by `mark (shift + factor x)`. On the `DATES`, `x` may become
    `KEPT x + shift`. A further component `w` meets the boundary, or the manifold."""

    features: dict
    operator: np.ndarray
    linear: object
    loss: float
    drive: np.ndarray
    floor: np.ndarray
    slope: float
    mixing: np.ndarray
    rate: float
    shift: np.ndarray
    factor: float
    first: np.ndarray

    @classmethod
    def drawn(cls, features, rng):
        operator, linear = _operator(features, rng)
        size, noise = len(operator), features["noise"]
        # Each mode is driven and stirred in proportion to its rate, so that it counts.
        rates = np.abs(np.diag(operator)) if features["linear"] != "grid" else np.ones(size)
        decays = (
            np.maximum(-np.diag(operator).real, 1) if features["linear"] != "grid" else 1
        )
        is_complex = features["state"] == "complex"
        return cls(
            features,
            operator,
            linear,
            loss=rng.uniform(0.3, 1) * rng.integers(2),
            drive=rng.normal(size=size) * np.maximum(rates, 1),
            floor=rng.uniform(0.4, 1, size) * decays**0.5,
            slope=rng.uniform(0.2, 0.5) * (features["diffusion"] == "multiplicative"),
            mixing={
                "diagonal": np.eye(size),
                "scalar": np.ones((size, 1)),
                "matrix": rng.normal(size=(size, 4)) / 2,
                "complex": np.hstack([np.eye(size), 1j * np.eye(size)]),
            }[noise],
            rate=rng.uniform(5, 20) * (features["jumps"] != "none"),
            shift=rng.normal(size=size) * np.minimum(decays, 100) ** 0.5 / 3,
            factor=rng.uniform(-0.3, 0.1) * (features["jumps"] == "proportional"),
            first=rng.normal(size=size) + (1j * rng.normal(size=size) if is_complex else 0),
        )

    # What jpos is given.

    @property
    def has_w(self):
        return self.features["boundary"] != "none" or self.features["state"] == "pytree"

    @property
    def w_diffuses(self):
        """With one noise for all, `w` would not be independent, so it drifts instead."""
        return self.features["noise"] != "scalar"

    def pack(self, x, w):
        if self.features["state"] == "pytree":
            return {"x": x, "w": w}
        return jnp.concatenate([x, jnp.asarray(w)[None]]) if self.has_w else x

    def unpack(self, state):
        if self.features["state"] == "pytree":
            return state["x"], state["w"].real
        return (state[:-1], state[-1].real) if self.has_w else (state, state[0].real)

    def sde(self):
        features, ones = self.features, np.ones(len(self.first))

        def drift(t, state, args):
            x, _ = self.unpack(state)
            own = 0 if self.linear is not None else self.operator @ x
            sign = jnp.where(t < SWITCH, 1, -1) if features["breakpoints"] else 1
            value = own + sign * self.drive + (-self.loss * x if self.loss else 0)
            return self.pack(value, 0.0 if self.w_diffuses else 1.0)

        def diffusion(t, state, args):
            size = self.floor * ones + (
                self.slope * self.unpack(state)[0] if self.slope else 0
            )
            if features["noise"] != "matrix":
                return self.pack(size, 1.0 * self.w_diffuses)
            return self.pack(
                size[:, None] * np.pad(self.mixing, [(0, 0), (0, 1)]), np.eye(5)[4]
            )

        def change(t, state, args, mark):
            return self.pack(mark * (self.shift + self.factor * self.unpack(state)[0]), 0.0)

        def update(t, state, args):
            x, w = self.unpack(state)
            return self.pack(KEPT * x + self.shift, w)

        def distance(t, state, args):
            return WALL - self.unpack(state)[1]

        def moving(t, state, args):
            return jnp.sinh(self.unpack(state)[1]) - t

        resetting = jpos.Resetting(
            distance, lambda t, s, args: self.pack(self.unpack(s)[0], 0.0)
        )
        boundary = {
            "absorbing": jpos.Absorbing(distance),
            "reflecting": jpos.Reflecting(-np.inf, self.pack(np.inf * ones, WALL)),
            "resetting": resetting,
            "mixed": [resetting, jpos.Reflecting(self.pack(-np.inf * ones, -0.1), np.inf)],
        }.get(features["boundary"])
        jumps = jpos.Jumps(lambda t, x, args: self.rate, change, jpos.Uniform(*MARKS))
        return jpos.SDE(
            drift,
            diffusion,
            noise=features["noise"],
            calculus=features["calculus"],
            breakpoints=[SWITCH] if features["breakpoints"] else None,
            linear=self._linear_with_w(),
            boundary=boundary,
            jumps=jumps if self.rate else None,
            updates=jpos.Update(DATES, update) if features["updates"] else None,
            manifold=moving if features["boundary"] == "manifold" else None,
        )

    def _linear_with_w(self):
        if self.linear is None or not self.has_w:
            return self.linear
        if self.features["state"] == "pytree":
            return {"x": self.linear, "w": None}
        # This comes up with a grid only where it is refused.
        return np.pad(self.linear if np.ndim(self.linear) else self.operator, (0, 1))

    def initial(self):
        if self.features["boundary"] == "absorbing" and not self.w_diffuses:
            return jpos.Uniform(*(self.pack(self.first, w) for w in (WALL - 2, WALL)))
        return jpos.Point(self.pack(self.first, 0.0))

    def measure(self, t, state, args):
        x, _ = self.unpack(state)
        y = jnp.concatenate([x.real, x.imag, jnp.ones(1, x.real.dtype)])
        return jnp.outer(y, y)

    # The answer, without jpos.

    def exact(self):
        """The mean of `measure` at the time one."""
        if self.features["boundary"] != "absorbing":
            return self._moments(1.0)
        # Each path keeps the moments of the time at which `w`, which is independent, stops
        # it.
        edges = np.linspace(0, 1, 401)
        stopped = edges / 2
        if self.w_diffuses:
            stopped = scipy.special.erfc(WALL / np.sqrt(2 * np.maximum(edges, 1e-9)))
        early = [self._moments(t) for t in (edges[1:] + edges[:-1]) / 2]
        return np.tensordot(np.diff(stopped), early, 1) + (1 - stopped[-1]) * self._moments(
            1.0
        )

    def _moments(self, t):
        y = np.concatenate([self.first.real, self.first.imag, [1]])
        update = np.eye(len(y)) + _affine((KEPT - 1) * np.eye(len(self.first)), self.shift)
        moments, edges = np.kron(y, y), np.unique(np.minimum([0, SWITCH, *DATES, t], t))
        for start, end in itertools.pairwise(edges):
            is_late = self.features["breakpoints"] and start >= SWITCH
            moments = (
                scipy.linalg.expm((end - start) * self._generators[int(is_late)]) @ moments
            )
            if self.features["updates"] and end in DATES:
                moments = np.kron(update, update) @ moments
        return moments.reshape(len(y), -1)

    @functools.cached_property
    def _generators(self):
        """Of the second moments of `(x.real, x.imag, 1)`, before and after the switch."""
        unit = np.eye(len(self.first))
        columns = [_affine(self.slope * np.diag(c), self.floor * c) for c in self.mixing.T]
        jump, (low, high) = _affine(self.factor * unit, self.shift), MARKS
        rest = self.rate * (low + high) / 2 * jump
        if self.features["calculus"] == "stratonovich":
            rest = rest + sum(column @ column for column in columns) / 2
        squares = sum(np.kron(column, column) for column in columns)
        squares += self.rate * (low**2 + low * high + high**2) / 3 * np.kron(jump, jump)
        flows = [_affine(self.operator - self.loss * unit, s * self.drive) for s in (1, -1)]
        one = np.eye(len(jump))
        return [np.kron(a + rest, one) + np.kron(one, a + rest) + squares for a in flows]


def _affine(matrix, vector):
    """The map `x -> matrix x + vector`, on `(x.real, x.imag, 1)`."""
    rows = [[matrix.real, -matrix.imag, vector.real[:, None]]]
    rows += [[matrix.imag, matrix.real, vector.imag[:, None]]]
    return np.pad(np.block(rows), [(0, 1), (0, 0)])


def _operator(features, rng):
    """The linear part as a matrix, and as the argument `linear`."""
    kind, speed = features["linear"], features["speed"]
    size = 4 if kind == "grid" else 2
    rates = -rng.uniform(0.3, 2, size)
    if speed == "fast":
        rates[1:] = -(10 ** rng.uniform(2, 4, size - 1))
    elif speed == "growing":
        rates[0] = rng.uniform(1, 3)
    omega = 10 ** rng.uniform(1.5, 3) * (speed == "rotating")
    if kind == "grid":
        symbol = rates[[0, 1, 2, 1]] + 1j * omega * np.array([0, 1, 0, -1])
        matrix = np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(4), axis=0), axis=0).real
        return matrix, jpos.Grid(4, 1.0).operator(symbol if omega else symbol.real)
    if kind == "rates":
        rates = rates + 1j * omega * rng.uniform(0.5, 1, size) if omega else rates
        return np.diag(rates), rates
    coupling = rng.normal() * np.sqrt(np.abs(np.prod(rates))) / 2 + omega
    matrix = np.diag(rates) + coupling * np.array([[0, 1], [-1, 0]])
    return matrix, matrix if kind == "matrix" else None
