"""Plain numba loops, one point at a time, with NumPy's generator and hand-written derivatives."""

import functools

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

inline = numba.njit(inline="always", error_model="numpy")


@inline
def autoparametric(state, dW, tau, p):
    sigma, gamma, kappa1, kappa2, zeta1, zeta2 = p
    v, x, u, y = state
    c = tau * (tau * kappa1 + 2 * zeta1)
    r = 1 / (1 + c)
    s = np.sin(u)
    q = np.sqrt(1 - gamma * s * s)
    a = sigma * dW - tau * kappa1 * v
    spin = (y * q + s * (a - tau * kappa2 - c * r * (x + a))) / (
        1 + 2 * tau * zeta2 - r * gamma * s * s
    )
    w = r * (x + a + gamma * s * spin)
    return v + tau * w, x + a - c * w, u + tau * spin, spin * q


@inline
def autoparametric_tangent(state, frame, dW, tau, p):
    sigma, gamma, kappa1, kappa2, zeta1, zeta2 = p
    v, x, u, y = state
    c = tau * (tau * kappa1 + 2 * zeta1)
    r = 1 / (1 + c)
    s, cos = np.sin(u), np.cos(u)
    q = np.sqrt(1 - gamma * s * s)
    a = sigma * dW - tau * kappa1 * v
    force = a - tau * kappa2 - c * r * (x + a)
    over = 1 / (1 + 2 * tau * zeta2 - r * gamma * s * s)
    spin, slope = (y * q + s * force) * over, -gamma * s / q
    for j in range(len(frame)):
        dv, dx, du, dy = frame[j, 0], frame[j, 1], frame[j, 2], frame[j, 3]
        ds, da = cos * du, -tau * kappa1 * dv
        dq = slope * ds
        top = dy * q + y * dq + ds * force + s * (da - c * r * (dx + da))
        dspin = (top + 2 * r * gamma * s * ds * spin) * over
        dw = r * (dx + da + gamma * (ds * spin + s * dspin))
        frame[j, 0], frame[j, 1] = dv + tau * dw, dx + da - c * dw
        frame[j, 2], frame[j, 3] = du + tau * dspin, dspin * q + spin * dq
    w = r * (x + a + gamma * s * spin)
    return v + tau * w, x + a - c * w, u + tau * spin, spin * q


@inline
def lorenz_move(x, y, z, kick, tau, p):
    return (
        tau * p[1] * (y - x) + kick * x,
        tau * (x * (p[2] - z) - y) + kick * y,
        tau * (x * y - p[3] * z) + kick * z,
    )


@inline
def lorenz_slope(x, y, z, a, b, c, kick, tau, p):
    return (
        tau * p[1] * (b - a) + kick * a,
        tau * (a * (p[2] - z) - x * c - b) + kick * b,
        tau * (a * y + x * b - p[3] * c) + kick * c,
    )


@inline
def lorenz(state, dW, tau, p):
    x, y, z = state
    dx, dy, dz = lorenz_move(x, y, z, p[0] * dW, tau, p)
    ex, ey, ez = lorenz_move(x + dx, y + dy, z + dz, p[0] * dW, tau, p)
    return x + (dx + ex) / 2, y + (dy + ey) / 2, z + (dz + ez) / 2


@inline
def lorenz_tangent(state, frame, dW, tau, p):
    (x, y, z), kick = state, p[0] * dW
    dx, dy, dz = lorenz_move(x, y, z, kick, tau, p)
    for j in range(len(frame)):
        a, b, c = frame[j, 0], frame[j, 1], frame[j, 2]
        da, db, dc = lorenz_slope(x, y, z, a, b, c, kick, tau, p)
        ea, eb, ec = lorenz_slope(x + dx, y + dy, z + dz, a + da, b + db, c + dc, kick, tau, p)
        frame[j, 0], frame[j, 1] = a + (da + ea) / 2, b + (db + eb) / 2
        frame[j, 2] = c + (dc + ec) / 2
    return lorenz(state, dW, tau, p)


@numba.njit(error_model="numpy")
def gram_schmidt(frame, growth):
    count, dim = frame.shape
    for j in range(count):
        for i in range(j):
            along = 0.0
            for k in range(dim):
                along += frame[i, k] * frame[j, k]
            for k in range(dim):
                frame[j, k] -= along * frame[i, k]
        square = 0.0
        for k in range(dim):
            square += frame[j, k] ** 2
        growth[j] += np.log(square) / 2
        for k in range(dim):
            frame[j, k] /= np.sqrt(square)


@functools.cache
def loops(name):
    step, tangent = globals()[name], globals()[f"{name}_tangent"]
    dim = 4 if name == "autoparametric" else 3

    @numba.njit(error_model="numpy")
    def given(x, dW, dt, p):
        for i in range(len(x)):
            state = to_fixed_tuple(x[i], dim)
            for kick in dW:
                state = step(state, kick, dt, p)
            x[i] = state
        return x

    @numba.njit(error_model="numpy")
    def drawn(x, generator, steps, dt, p):
        for i in range(len(x)):
            state = to_fixed_tuple(x[i], dim)
            for _ in range(steps):
                state = step(state, np.sqrt(dt) * generator.standard_normal(), dt, p)
            x[i] = state
        return x

    @numba.njit(error_model="numpy")
    def exponents(x, generator, steps, dt, p, count):
        growth = np.zeros((len(x), count))
        for i in range(len(x)):
            state, frame = to_fixed_tuple(x[i], dim), generator.standard_normal((count, dim))
            gram_schmidt(frame, np.zeros(count))
            for k in range(steps):
                state = tangent(state, frame, np.sqrt(dt) * generator.standard_normal(), dt, p)
                if k % 64 == 63 or k == steps - 1:
                    gram_schmidt(frame, growth[i])
        return growth / (steps * dt)

    return given, drawn, exponents


def ensemble(system, x, dW, dt):
    return loops(system.name)[0](x.copy(), dW, dt, tuple(system.parameters))


def paths(system, x, steps, dt):
    generator = np.random.default_rng(0)
    return loops(system.name)[1](x.copy(), generator, steps, dt, tuple(system.parameters))


def exponents(system, x, steps, dt, count):
    generator = np.random.default_rng(0)
    return loops(system.name)[2](x, generator, steps, dt, tuple(system.parameters), count)
