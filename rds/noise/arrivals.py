"""A Poisson process of rate 1 in keyed unit cells, and what happens at its arrivals.

The cell [c, c + 1) has two words from Philox. The first draws its number of arrivals, and the
second seeds SplitMix64, which gives each arrival in turn its place in the cell and its mark.
Importing this imports numba.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.compiler.kernels.jit import allocating_helper, helper, jit
from rds.noise.philox import KEY_INCREMENTS, KEY_STRIDE, MULTIPLIERS, ROUNDS

#: A cell has fewer arrivals than this, but for a chance that no 52 bits can draw.
MOST_IN_A_CELL = 20
#: The chance of at most 0, 1, 2, … arrivals in a cell.
_CUMULATIVE = np.cumsum([1 / math.factorial(count) for count in range(MOST_IN_A_CELL)]) / math.e
_LOW, _HALF = np.uint64(2**32 - 1), np.uint64(32)
_M0, _M1, _K0, _K1, _STRIDE = map(np.uint64, (*MULTIPLIERS, *KEY_INCREMENTS, KEY_STRIDE))
#: The constants of SplitMix64, by Steele, Lea and Flood.
_MIX1, _MIX2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
#: Nearly every cell has at most so many arrivals, and those are handled without a branch.
_USUAL = 4
#: The arrivals of so many cells are made together, in loops that the compiler vectorises.
_CELLS_AT_ONCE = 256
#: A chain is found from its past again if that is further back than so many cells.
LONGEST_WALK = 256
#: Coupling from the past gives up after so many cells.
LONGEST_PAST = 2**26

_Words: TypeAlias = NDArray[np.uint64]
#: The arrivals' places and marks, then the cells' counts and seeds, and the arrivals' cells.
_Room: TypeAlias = tuple[Array, _Words, Indices, _Words, Array]


@helper
def _philox(key: np.uint64, first: int, cells: int, low: _Words, high: _Words) -> None:
    """Write the two words of `philox.philox` for each counter (cell, 0), from the `first` on."""
    for i in range(cells):
        low[i], high[i] = np.uint64(first + i), np.uint64(0)
    k0, k1 = key & _LOW, key >> _HALF
    # With the rounds outside, the loop over the cells is vectorised.
    for _ in range(ROUNDS):
        for i in range(cells):
            a, b = (low[i] & _LOW) * _M0, (high[i] & _LOW) * _M1
            low[i] = ((b >> _HALF) ^ (low[i] >> _HALF) ^ k0) | b << _HALF
            high[i] = ((a >> _HALF) ^ (high[i] >> _HALF) ^ k1) | a << _HALF
        k0, k1 = (k0 + _K0) & _LOW, (k1 + _K1) & _LOW


@helper
def _mixed(seed: np.uint64, position: int) -> np.uint64:
    """Return the word at a `position`, from 0, of the stream that SplitMix64 makes of `seed`."""
    word = seed + np.uint64(position + 1) * _STRIDE
    word = (word ^ word >> np.uint64(30)) * _MIX1
    word = (word ^ word >> np.uint64(27)) * _MIX2
    return word ^ word >> np.uint64(31)


@helper
def _uniform(word: np.uint64) -> float:
    """Return an odd multiple of 2⁻⁵³ in (0, 1), from the top 52 bits."""
    return (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52


@allocating_helper
def _room() -> _Room:
    most = _CELLS_AT_ONCE * MOST_IN_A_CELL
    counts, seeds = np.empty(_CELLS_AT_ONCE, np.int64), np.empty(_CELLS_AT_ONCE, np.uint64)
    return np.empty(most), np.empty(most, np.uint64), counts, seeds, np.empty(most)


@helper
def _draw_cells(key: np.uint64, first: int, cells: int, counts: Indices, seeds: _Words) -> None:
    """Write the number of arrivals and the seed of so many `cells`, from the `first` on."""
    words = counts.view(np.uint64)
    _philox(key, first, cells, words, seeds)
    for i in range(cells):
        chance, count = _uniform(words[np.uint64(i)]), 0
        for fewer in range(_USUAL + 1):
            count += chance > _CUMULATIVE[fewer]
        while _USUAL < count < MOST_IN_A_CELL - 1 and chance > _CUMULATIVE[count]:
            count += 1
        counts[np.uint64(i)] = count


@helper
def _arrivals(key: np.uint64, first: int, end: int, room: _Room) -> int:
    """Write the arrivals from the cell `first` on in the order of their places, and count them.

    They stop before the cell `end`, or after `_CELLS_AT_ONCE` cells.
    """
    places, marks, counts, seeds, cell_of = room
    cells, found = min(end - first, _CELLS_AT_ONCE), 0
    _draw_cells(key, first, cells, counts, seeds)
    # Until they are mixed, the marks are the states of SplitMix64 before each arrival's two words.
    for i in range(cells):
        for arrival in range(_USUAL):
            at = np.uint64(found + arrival)
            cell_of[at], marks[at] = first + i, seeds[i] + np.uint64(2 * arrival) * _STRIDE
        if counts[i] > _USUAL:
            for arrival in range(_USUAL, counts[i]):
                at = np.uint64(found + arrival)
                cell_of[at], marks[at] = first + i, seeds[i] + np.uint64(2 * arrival) * _STRIDE
        found += counts[i]
    for i in range(found):
        # Rounding must not carry a place into the next cell.
        place = cell_of[i] + _uniform(_mixed(marks[i], 0))
        places[i] = place if place < cell_of[i] + 1 else cell_of[i]
        marks[i] = _mixed(marks[i], 1)
    _sort(places, marks, found)
    return found


@helper
def _sort(places: Array, marks: _Words, count: int) -> None:
    """Sort arrivals that are out of order only within their cells."""
    one = np.uint64(1)
    # Exchanges of neighbours need no branch, and leave little for the insertions.
    for sweep in range(_USUAL):
        for left in range(np.uint64(sweep % 2), np.uint64(max(count - 1, 0)), np.uint64(2)):
            a, b = places[left], places[left + one]
            swap = (marks[left] ^ marks[left + one]) * np.uint64(a > b)
            places[left], places[left + one] = min(a, b), max(a, b)
            marks[left] ^= swap
            marks[left + one] ^= swap
    for i in range(1, count):
        if places[np.uint64(i - 1)] > places[np.uint64(i)]:
            place, mark, slot = places[i], marks[i], i
            while slot and places[slot - 1] > place:
                places[slot], marks[slot] = places[slot - 1], marks[slot - 1]
                slot -= 1
            places[slot], marks[slot] = place, mark


@helper
def _density(times: Array) -> float:
    """Return the positions in each unit of time, which is right if the times are evenly spaced."""
    return (len(times) - 1) / (times[-1] - times[0]) if times[-1] > times[0] else 0.0


@helper
def _first_from(times: Array, density: float, place: float) -> int:
    """Return the first position whose time is at least `place`, which the last time is."""
    if place <= times[0]:
        return 0
    guess = np.uint64(min(int((place - times[0]) * density), len(times) - 2))
    if times[guess] < place <= times[guess + np.uint64(1)]:
        return int(guess) + 1
    low, high = 0, len(times) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if times[middle] < place else (low, middle)
    return high


@jit("i8(u8[::1], f8[::1], i8, i8, i8[::1], f8[::1])")
def list_arrivals(
    keys: _Words, edges: Array, first: int, end: int, slots: Indices, uniforms: Array
) -> int:
    """List the arrivals of the cells from `first` to `end` that lie between the rising `edges`.

    One in (edges[i], edges[i + 1]] for key k has the slot i · keys + k, and a uniform mark. Return
    their number, of which only as many as there is room for are written.
    """
    room, density, found = _room(), _density(edges), 0
    places, marks = room[:2]
    for lane in range(len(keys)):
        for cell in range(first, end, _CELLS_AT_ONCE):
            for arrival in range(_arrivals(keys[lane], cell, end, room)):
                if edges[0] < places[arrival] <= edges[-1]:
                    if found < len(slots):
                        row = _first_from(edges, density, places[arrival]) - 1
                        slots[found] = row * len(keys) + lane
                        uniforms[found] = _uniform(marks[arrival])
                    found += 1
    return found


@helper
def _next_state(bounds: Indices, state: int, mark: np.uint64) -> int:
    """Return where an arrival takes a chain. Each state makes a draw of its own from the mark."""
    draw, following = np.int64(_mixed(mark, state) >> np.uint64(12)), 0
    for passed in range(len(bounds) - 1):
        following += draw > bounds[np.uint64(state), passed]
    return following


def bounds_of(chances: Array) -> Indices:
    """Return the largest 52 bits of which `_uniform` makes at most each of the `chances`."""
    return np.floor(chances * 2.0**52 - 0.5).astype(np.int64)


@allocating_helper
def _from_the_past(key: np.uint64, bounds: Indices, end: int, room: _Room) -> int:
    """Return the state at the start of the cell `end`, or −1 if the past is never forgotten."""
    size, back, marks = len(bounds), 4, room[1]
    states, is_taken = np.empty(size, dtype=np.int64), np.zeros(size, dtype=np.bool_)
    while back <= LONGEST_PAST:
        states[:], distinct = np.arange(size), size
        for cell in range(end - back, end, _CELLS_AT_ONCE):
            for arrival in range(_arrivals(key, cell, end, room)):
                before, distinct = distinct, 0
                for copy in range(before):
                    state = _next_state(bounds, states[copy], marks[arrival])
                    if not is_taken[state]:
                        states[distinct], is_taken[state] = state, True
                        distinct += 1
                for copy in range(distinct):
                    is_taken[states[copy]] = False
        if distinct == 1:
            return int(states[0])
        back *= 2
    return -1


@jit("b1(u8[::1], i8[:, ::1], f8[::1], i8[:, ::1], f8[:, ::1])")
def follow_chain(keys: _Words, bounds: Indices, times: Array, known: Indices, out: Array) -> bool:
    """Write the state of each key's chain at the rising `times`. Return False if none is found.

    Row i of `bounds` has the `bounds_of` the cumulative chances of the next state after i. A row
    of `known` holds a cell and the state at its start, or −1, and is brought up to date.
    """
    room, density = _room(), _density(times)
    places, marks = room[:2]
    first, last = math.floor(times[0]), math.floor(times[-1])
    # Only the arrivals are written at first, and then carried forward for all the keys at once.
    # A generator with more states than 16 bits can number would not fit in memory.
    entered = np.full(out.shape, -1, dtype=np.int16)
    for lane in range(len(keys)):
        key, cell, state = keys[lane], known[lane, 0], known[lane, 1]
        if state < 0 or not cell <= first <= cell + LONGEST_WALK:
            cell, state = first, _from_the_past(key, bounds, first, room)
            if state < 0:
                return False
        entered[0, lane] = state
        state_at_last = state
        for now in range(cell, last + 1, _CELLS_AT_ONCE):
            for arrival in range(_arrivals(key, now, last + 1, room)):
                if places[arrival] > times[-1]:
                    break
                state = _next_state(bounds, state, marks[arrival])
                state_at_last = state if places[arrival] < last else state_at_last
                entered[np.uint64(_first_from(times, density, places[arrival])), lane] = state
        known[lane, 0], known[lane, 1] = last, state_at_last
    states = entered[0].copy()
    for row in range(len(times)):
        for lane in range(len(keys)):
            new, old = entered[row, lane], states[lane]
            out[row, lane] = states[lane] = old if new < 0 else new
    return True
