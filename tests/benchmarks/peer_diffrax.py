"""diffrax: jitted, vmapped, in float64, with the same scheme and step as rds."""

import functools
import os

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

jax.config.update("jax_enable_x64", True)


class SemiImplicit(diffrax.Euler):
    """The paper's step, as a solver of diffrax. Its terms serve only to give the increments."""

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        tau, dW = terms.contr(t0, t1)
        sigma, gamma, kappa1, kappa2, zeta1, zeta2 = args
        v, x, u, y = y0
        c = tau * (tau * kappa1 + 2 * zeta1)
        r, s = 1 / (1 + c), jnp.sin(u)
        q, a = jnp.sqrt(1 - gamma * s * s), sigma * dW - tau * kappa1 * v
        top = y * q + s * (a - tau * kappa2 - c * r * (x + a))
        spin = top / (1 + 2 * tau * zeta2 - r * gamma * s * s)
        w = r * (x + a + gamma * s * spin)
        y1 = v + tau * w, x + a - c * w, u + tau * spin, spin * q
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def lorenz_drift(t, state, p):
    x, y, z = state
    return p[1] * (y - x), x * (p[2] - z) - y, x * y - p[3] * z


def proportional(t, state, p):
    return tuple(p[0] * each for each in state)


class Noise(diffrax.ControlTerm):
    """One Wiener process on a tuple of scalars, which is diffrax's fastest form of state."""

    def prod(self, vf, control):
        return tuple(each * control for each in vf)


class Given(diffrax.AbstractPath):
    """Increments that were drawn beforehand."""

    increments: jax.Array
    dt: float
    t0, t1 = 0.0, np.inf

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        return self.increments[jnp.rint(t0 / self.dt).astype(int)]


def solve(name, path, state, steps, dt, p):
    drift, solver = (
        (lorenz_drift, diffrax.Heun()) if name == "lorenz" else (proportional, SemiImplicit())
    )
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), Noise(proportional, path))
    options = {"args": p, "max_steps": steps + 1, "adjoint": diffrax.ForwardMode(), "throw": False}
    solution = diffrax.diffeqsolve(terms, solver, 0.0, steps * dt, dt, tuple(state), **options)
    return jnp.stack([each[-1] for each in solution.ys])


@functools.partial(jax.jit, static_argnums=(0, 3))
def _ensemble(name, x, dW, dt, p):
    return jax.vmap(lambda state: solve(name, Given(dW, dt), state, len(dW), dt, p))(x)


@functools.partial(jax.jit, static_argnums=(0, 2, 3, 5))
def _paths(name, x, steps, dt, p, tree):
    def one(state, key):
        if tree:
            path = diffrax.VirtualBrownianTree(0.0, steps * dt, dt / 2, (), key)
        else:
            path = diffrax.UnsafeBrownianPath((), key)
        return solve(name, path, state, steps, dt, p)

    keys = jax.random.split(jax.random.key(0), len(x))
    return one(x[0], keys[0])[None] if len(x) == 1 else jax.vmap(one)(x, keys)


def ensemble(system, x, dW, dt):
    return np.asarray(_ensemble(system.name, x, dW, dt, tuple(system.parameters)))


def paths(system, x, steps, dt, tree=False):
    return np.asarray(_paths(system.name, x, steps, dt, tuple(system.parameters), tree))


def with_own_noise(drift, sigma, x, key, steps, dt):
    """Heun's scheme, with a Wiener process for each coordinate."""
    path = diffrax.UnsafeBrownianPath(x.shape, key)
    strength = lineax.DiagonalLinearOperator(jnp.full(x.shape, sigma))
    noise = diffrax.ControlTerm(lambda t, y, args: strength, path)
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: drift(y)), noise)
    options = {"max_steps": steps + 1, "adjoint": diffrax.ForwardMode(), "throw": False}
    return diffrax.diffeqsolve(terms, diffrax.Heun(), 0.0, steps * dt, dt, x, **options).ys[-1]


@functools.partial(jax.jit, static_argnums=(5, 6))
def _network(weights, sources, sigma, x, v, steps, dt):
    def drift(y):
        rates = jnp.tanh(y)
        return (weights @ rates if sources is None else (weights * rates[sources]).sum(axis=1)) - y

    def one(start, vector, key):
        return jax.jvp(lambda y: with_own_noise(drift, sigma, y, key, steps, dt), [start], [vector])

    return jax.vmap(one)(x, v, jax.random.split(jax.random.key(0), len(x)))


def network(weights, sigma, x, v, steps, dt):
    """A sparse network goes by the sources of each cell, of which all have equally many."""
    sources = None
    if not isinstance(weights, np.ndarray):
        weights, sources = (
            each.reshape(x.shape[1], -1) for each in (weights.data, weights.indices)
        )
    return [np.asarray(each) for each in _network(weights, sources, sigma, x, v, steps, dt)]


@functools.partial(jax.jit, static_argnums=(3, 4))
def _ring(forcing, sigma, x, steps, dt):
    def drift(y):
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + forcing

    return with_own_noise(drift, sigma, x, jax.random.key(0), steps, dt)


def ring(forcing, sigma, x, steps, dt):
    return np.asarray(_ring(forcing, sigma, x, steps, dt))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _adaptive(solver, field, x, time, rtol):
    term = diffrax.ODETerm(lambda t, y, args: field(*y))
    control = diffrax.PIDController(rtol, rtol)
    options = {"stepsize_controller": control, "max_steps": 10**6, "adjoint": diffrax.ForwardMode()}

    def one(state):
        method = getattr(diffrax, solver)()
        ends = diffrax.diffeqsolve(term, method, 0.0, time, None, tuple(state), **options).ys
        return jnp.stack([each[-1] for each in ends])

    return jax.vmap(one)(x)


def adaptive(solver, field, x, time, rtol):
    return np.asarray(_adaptive(solver, field, x, float(time), rtol))
