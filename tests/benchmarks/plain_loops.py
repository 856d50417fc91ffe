"""What a user would write in numba for an oscillator: the same scheme, one path after another."""

import functools
import math
import types

import numba
import numpy as np

inline = numba.njit(inline="always", error_model="numpy")
loop = numba.njit(error_model="numpy")
vectorised = numba.njit(error_model="numpy", fastmath=True)

#: The steps between two rescalings of a tangent vector.
_RESCALED_EVERY = 100
_CELLS_AT_ONCE, _POINTS_AT_ONCE = 64, 256


@functools.cache
def loops_of(model, dt, start):
    """Return the loops of a `model` at the step `dt`. Each path begins at `start`."""
    force, slope = inline(model.force), inline(model.slope)
    damping, size = model.damping, model.sigma * math.sqrt(dt)
    rng = np.random.default_rng(0)

    @inline
    def stages(q, p, kick, damping):
        a0 = force(q) - damping * p
        q1, p1 = q + dt / 2 * p, p + dt / 2 * a0
        a1 = force(q1) - damping * p1
        q2, p2 = q + dt / 2 * p1, p + kick + dt / 2 * a1
        a2 = force(q2) - damping * p2
        q3, p3 = q + dt * p2, p + kick + dt * a2
        speed, push = p + 2 * (p1 + p2) + p3, a0 + 2 * (a1 + a2) + force(q3) - damping * p3
        return q + dt / 6 * speed, p + kick + dt / 6 * push, (q, q1, q2, q3)

    @inline
    def step(q, p, kick):
        q, p, _ = stages(q, p, kick, damping)
        return q, p

    @inline
    def tangent(at, u, v, damping):
        a0 = slope(at[0]) * u - damping * v
        v1 = v + dt / 2 * a0
        a1 = slope(at[1]) * (u + dt / 2 * v) - damping * v1
        v2 = v + dt / 2 * a1
        a2 = slope(at[2]) * (u + dt / 2 * v1) - damping * v2
        v3 = v + dt * a2
        a3 = slope(at[3]) * (u + dt * v2) - damping * v3
        return u + dt / 6 * (v + 2 * (v1 + v2) + v3), v + dt / 6 * (a0 + 2 * (a1 + a2) + a3)

    @loop
    def orbits(rng, paths, looks, every):
        orbit = np.empty((paths, looks, 2))
        for path in range(paths):
            q, p = start
            for look in range(looks):
                for _ in range(every):
                    q, p = step(q, p, size * rng.standard_normal())
                orbit[path, look] = q, p
        return orbit

    @loop
    def histogram(rng, paths, steps, bins):
        counts = np.zeros((bins, bins))
        for _ in range(paths):
            q, p = start
            for _ in range(steps):
                q, p = step(q, p, size * rng.standard_normal())
                row, column = math.floor((q + 4) * bins / 8), math.floor((p + 4) * bins / 8)
                if 0 <= row < bins and 0 <= column < bins:
                    counts[row, column] += 1
        return counts

    @loop
    def exits(rng, paths, level):
        times = np.zeros(paths)
        for path in range(paths):
            q, p = start
            while abs(p) < level:
                q, p = step(q, p, size * rng.standard_normal())
                times[path] += dt
        return times

    @loop
    def survivors(rng, paths, steps, level):
        """Fleming and Viot's particles: one that leaves jumps to another. Return the mean of p."""
        q, p, total = np.full(paths, start[0]), np.full(paths, start[1]), 0.0
        for _ in range(steps):
            for i in range(paths):
                q[i], p[i] = step(q[i], p[i], size * rng.standard_normal())
                while abs(p[i]) >= level:
                    other = rng.integers(0, paths)
                    q[i], p[i] = q[other], p[other]
                total += p[i]
        return total / (paths * steps)

    @loop
    def growth_of_survivors(rng, paths, steps, level):
        """The same particles with a tangent vector each. Return the mean growth of those."""
        x = np.zeros((paths, 5))
        x[:, 0], x[:, 1], x[:, 2] = start[0], start[1], 1
        for index in range(steps):
            for i in range(paths):
                kick = size * rng.standard_normal()
                x[i, 0], x[i, 1], at = stages(x[i, 0], x[i, 1], kick, damping)
                x[i, 2], x[i, 3] = tangent(at, x[i, 2], x[i, 3], damping)
                while abs(x[i, 1]) >= level:
                    x[i] = x[rng.integers(0, paths)]
            if (index + 1) % _RESCALED_EVERY == 0:
                length = np.hypot(x[:, 2], x[:, 3])
                x[:, 2], x[:, 3], x[:, 4] = (
                    x[:, 2] / length,
                    x[:, 3] / length,
                    x[:, 4] + np.log(length),
                )
        return x[:, 4].mean() / (steps * dt)

    @loop
    def crossings(rng, paths, steps, level):
        found = [(0, 0.0, 0.0)]
        for path in range(paths):
            q, p = start
            for index in range(steps):
                before = q
                q, p = step(q, p, size * rng.standard_normal())
                if before < level <= q:
                    found.append((path, dt * (index + (level - before) / (q - before)), p))
        return len(found) - 1

    @loop
    def windings(rng, paths, steps):
        """Count how often a tangent vector turns, by its crossings of an axis."""
        turns = np.zeros(paths)
        for path in range(paths):
            (q, p), u, v = start, 1.0, 0.0
            for index in range(steps):
                q, p, at = stages(q, p, size * rng.standard_normal(), damping)
                before = u
                u, v = tangent(at, u, v, damping)
                turns[path] -= (before * u < 0) / 2
                if index % _RESCALED_EVERY == 0:
                    length = math.hypot(u, v)
                    u, v = u / length, v / length
        return turns

    @loop
    def covariant_vectors(rng, looks, every):
        """Ginelli's method: QR forward, and back substitution."""
        frames, triangles = np.empty((looks, 2)), np.empty((looks, 3))
        (q, p), u, v = start, 1.0, 0.0
        for look in range(looks):
            a, b = -v, u
            for _ in range(every):
                q, p, at = stages(q, p, size * rng.standard_normal(), damping)
                u, v = tangent(at, u, v, damping)
                a, b = tangent(at, a, b, damping)
            length = math.hypot(u, v)
            u, v = u / length, v / length
            frames[look], triangles[look] = (u, v), (length, a * u + b * v, b * u - a * v)
        vectors, along, across = np.empty((looks, 2, 2)), 0.0, 1.0
        for look in range(looks - 1, -1, -1):
            u, v = frames[look]
            vectors[look, 0] = u, v
            vectors[look, 1] = along * u - across * v, along * v + across * u
            across /= triangles[look, 2]
            along = (along - triangles[look, 1] * across) / triangles[look, 0]
            length = math.hypot(along, across)
            along, across = along / length, across / length
        return vectors

    @vectorised
    def exponents(rng, dampings, sigmas, paths, steps):
        """Return the top exponent of each cell. The cells fill the vectors, under one noise."""
        growth, n = np.zeros(len(dampings)), _CELLS_AT_ONCE
        # Fixed places in one array show the compiler that nothing overlaps.
        x = np.zeros(6 * n)
        for _ in range(paths):
            noise = math.sqrt(dt) * rng.standard_normal(steps)
            for first in range(0, len(growth), n):
                count = min(n, len(growth) - first)
                x[:n], x[n : 2 * n], x[2 * n : 3 * n], x[3 * n : 4 * n] = start[0], start[1], 1, 0
                x[4 * n : 4 * n + count] = dampings[first : first + n]
                x[5 * n : 5 * n + count] = sigmas[first : first + n]
                for index, dW in enumerate(noise):
                    for i in range(n):
                        kick, friction = x[5 * n + i] * dW, x[4 * n + i]
                        x[i], x[n + i], at = stages(x[i], x[n + i], kick, friction)
                        u, v = tangent(at, x[2 * n + i], x[3 * n + i], friction)
                        x[2 * n + i], x[3 * n + i] = u, v
                    if (index + 1) % _RESCALED_EVERY == 0 or index + 1 == steps:
                        for i in range(count):
                            length = math.sqrt(x[2 * n + i] ** 2 + x[3 * n + i] ** 2)
                            x[2 * n + i] /= length
                            x[3 * n + i] /= length
                            growth[first + i] += math.log(length)
        return growth / (paths * steps * dt)

    @vectorised
    def frames(rng, points, first, count, every):
        """Film `points` under one noise, after the `first` steps. They fill the vectors."""
        film, n = np.empty((count, len(points), 2), np.float32), _POINTS_AT_ONCE
        kicks, x = size * rng.standard_normal(first + (count - 1) * every), np.zeros(2 * n)
        for low in range(0, len(points), n):
            some = points[low : low + n]
            x[: len(some)], x[n : n + len(some)] = some[:, 0], some[:, 1]
            for index, kick in enumerate(kicks):
                for i in range(n):
                    x[i], x[n + i] = step(x[i], x[n + i], kick)
                frame, rest = divmod(index + 1 - first, every)
                if frame >= 0 and rest == 0:
                    for i in range(len(some)):
                        film[frame, low + i, 0], film[frame, low + i, 1] = x[i], x[n + i]
        return film

    @vectorised
    def rates_of_a_ring(y, rates):
        """Write the rates of y[coordinate, cell], which holds the state and then the tangents."""
        cells = y.shape[1]
        for cell in range(cells):
            q, p, push = y[0, cell], y[1, cell], rates[1, cell]
            left, right, stiffness = y[0, cell - 1], y[0, (cell + 1) % cells], slope(q[0])
            for k in range(len(q)):
                push[k] = left[k] + right[k] + (stiffness - 2) * q[k] - damping * p[k]
            push[0] += force(q[0]) - stiffness * q[0]
            for k in range(len(q)):
                rates[0, cell, k] = p[k]

    @vectorised
    def spectrum_of_a_ring(rng, cells, steps):
        """Return all the exponents of a ring of oscillators on one path, by LAPACK's QR."""
        dim, growth = 2 * cells, np.zeros(2 * cells)
        y = np.zeros((2, cells, 1 + dim))
        y[0, :, 0], y[1, :, 0] = start
        columns, flat = y.reshape(dim, 1 + dim), y.ravel()
        columns[:, 1:] = np.eye(dim)
        stage, rates = y.copy(), np.zeros((4, *y.shape))
        trial, k = stage.ravel(), rates.reshape(4, -1)
        for index in range(steps):
            kicks = size * rng.standard_normal(cells)
            rates_of_a_ring(y, rates[0])
            for number, share in enumerate((0.5, 0.5, 1.0)):
                if number == 1:
                    y[1, :, 0] += kicks
                for i in range(len(flat)):
                    trial[i] = flat[i] + share * dt * k[number, i]
                rates_of_a_ring(stage, rates[number + 1])
            for i in range(len(flat)):
                flat[i] += dt / 6 * (k[0, i] + 2 * (k[1, i] + k[2, i]) + k[3, i])
            if (index + 1) % _RESCALED_EVERY == 0:
                columns[:, 1:], r = np.linalg.qr(columns[:, 1:])
                growth += np.log(np.abs(np.diag(r)))
        return growth / (steps * dt)

    random = [frames, orbits, histogram, exits, survivors, growth_of_survivors, crossings, windings]
    random += [covariant_vectors, exponents, spectrum_of_a_ring]
    return types.SimpleNamespace(
        in_numpy=functools.partial(_in_numpy, model, dt, start),
        **{each.__name__: functools.partial(each, rng) for each in random},
    )


def _in_numpy(model, dt, start, paths, steps):
    """Take the same steps on arrays, with the model's own drift."""
    rng, x = np.random.default_rng(0), np.repeat(np.array(start)[:, None], paths, axis=1)
    for _ in range(steps):
        kick = np.array(model.diffusion(x)) * (math.sqrt(dt) * rng.standard_normal(paths))
        a = np.array(model.drift(x))
        b = np.array(model.drift(x + dt / 2 * a))
        c = np.array(model.drift(x + kick + dt / 2 * b))
        d = np.array(model.drift(x + kick + dt * c))
        x = x + kick + dt / 6 * (a + 2 * (b + c) + d)
    return x


@vectorised
def logistic_exponents(rates, spreads, noise):
    """Return the exponent of each cell of the logistic family, in blocks that fit the cache."""
    growth, block, steps_in_a_product = np.zeros(len(rates)), 1024, 16
    for first in range(0, len(rates), block):
        rate, spread = rates[first : first + block], spreads[first : first + block]
        x, product = np.full(len(rate), 0.3), np.ones(len(rate))
        for index, u in enumerate(noise):
            for i in range(len(rate)):
                r = rate[i] + spread[i] * u
                product[i] *= r * (1 - 2 * x[i])
                x[i] = r * x[i] * (1 - x[i])
            if (index + 1) % steps_in_a_product == 0 or index + 1 == len(noise):
                growth[first : first + block] += np.log(np.abs(product))
                product[:] = 1
    return growth / len(noise)
