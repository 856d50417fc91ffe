"""The leading eigenvalues of a generator or a transfer operator, with their functions."""

from typing import TYPE_CHECKING, Annotated, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.plot.labels import label_axes
from rds.plot.styles import with_defaults
from rds.plot.values import image
from rds.results.base import Result, footnotes, with_error
from rds.theory.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Below this share of its peak, the density is too thin for a function to be shown or sorted.
_VISITED = 1e-3


@attrs.frozen(eq=False, repr=False)
class Resonances(Result):
    """The k leading eigenvalues of a generator after 0, or of a transfer operator after 1.

    `rds.resonances` returns it. ``plot()`` draws them in the complex plane, and
    ``plot(function=i)`` draws the real part of one eigenfunction, counted from 0.

    Attributes
    ----------
    value : ndarray
        The complex eigenvalues, slowest first, of shape (k,). Files hold `real` and `imag`.
    real, imag, error : ndarray
        Their two parts, and the error of each in the complex plane, of shape (k,).
    functions : ndarray
        The complex eigenfunctions at the centres of some cells, with a first axis for the
        eigenvalues. Each has the mean square 1 over those, and is averaged over any Markov chain.
    functions_real, functions_imag : ndarray
        Their two parts.
    density : ndarray
        The stationary density at the same centres, with an axis for each coordinate.
    low, high : ndarray
        The corners of those cells, each with an entry for each coordinate.
    centres : list of ndarray
        The centres, with an array for each coordinate.
    gap : float
        The spectral gap: the rate at which the slowest mode decays, and so the rate of mixing. For
        a map that is −ln of its eigenvalue's modulus.
    space : Space
        The coordinates.
    is_of_a_map : bool
        Whether each step multiplies by the eigenvalues.
    provenance : mapping
        How the result was made: the model, its parameters and the size of the grid.

    See Also
    --------
    rds.resonances : Returns this.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the eigenvalues −1, −2, −3 and so on:

    >>> import rds
    >>> found = rds.resonances(rds.models.OrnsteinUhlenbeck(), 0, count=3)
    >>> found.real.round(6).tolist(), round(found.gap, 6)
    ([-1.0, -2.0, -3.0], 1.0)
    """

    real: Annotated[Array, "eigenvalue"]
    imag: Annotated[Array, "eigenvalue"]
    error: Annotated[Array, "eigenvalue"]
    functions_real: Annotated[Array, "eigenvalue", "first", "second"]
    functions_imag: Annotated[Array, "eigenvalue", "first", "second"]
    density: Annotated[Array, "first", "second"]
    low: Annotated[Array, "coordinate"]
    high: Annotated[Array, "coordinate"]
    space: Space
    is_of_a_map: bool

    @property
    def value(self) -> NDArray[np.complex128]:
        """The eigenvalues."""
        return np.asarray(self.real + 1j * self.imag)

    @property
    def functions(self) -> NDArray[np.complex128]:
        """The eigenfunctions."""
        return np.asarray(self.functions_real + 1j * self.functions_imag)

    @property
    def gap(self) -> float:
        """The rate at which the slowest mode decays."""
        return float(-np.log(abs(self.value[0])) if self.is_of_a_map else -self.real[0])

    @property
    def centres(self) -> list[Array]:
        """The centres of the cells, for each coordinate."""
        return [(edges[1:] + edges[:-1]) / 2 for edges in self._edges()]

    def metastable_sets(self, count: int = 2) -> Indices:
        """Sort the cells into sets between which paths move only slowly.

        The slowest eigenfunctions are nearly constant on each such set. So the cells lie near the
        corners of a simplex in their values, and each goes to the corner that it is most like.

        Parameters
        ----------
        count
            How many sets there are: one more than the eigenvalues before a wide gap.

        Returns
        -------
        ndarray
            The number of each cell's set, from 0, in the shape of `density`.

        Raises
        ------
        ValueError
            If there are fewer than ``count - 1`` eigenvalues.
        """
        if not 2 <= checks.whole("count", count) <= len(self.real) + 1:
            known = len(self.real)
            raise ValueError(f"{known} eigenvalues tell 2 to {known + 1} sets apart, not {count}.")
        functions = self.functions.reshape(len(self.real), -1)
        parts = np.where((self.imag < 0)[:, None], functions.imag, functions.real)
        rows = np.vstack([np.ones(self.density.size), parts[: count - 1]]).T
        visited = rows[self.density.ravel() > _VISITED * self.density.max()]
        corners, left = [], visited
        for _ in range(count):
            corners.append(int(np.linalg.norm(left, axis=1).argmax()))
            farthest = left[corners[-1]]
            left = left - np.outer(left @ farthest, farthest) / (farthest @ farthest)
        shares = np.linalg.solve(visited[sorted(corners)].T, rows.T)
        return np.asarray(shares.argmax(axis=0).reshape(self.density.shape))

    def to_numpy(self) -> Any:
        return self.value

    def long_name(self) -> str:
        return "eigenvalue"

    def _edges(self) -> list[Array]:
        sides = zip(self.low, self.high, self.density.shape, strict=True)
        return [np.linspace(low, high, count + 1) for low, high, count in sides]

    def _text(self) -> str:
        lines = []
        for real, imag, error in zip(
            self.real.tolist(), self.imag.tolist(), self.error.tolist(), strict=True
        ):
            value, _, spread = with_error(real, error).partition(" ± ")
            turn = (
                f" {'+' if imag > 0 else '-'} {with_error(abs(imag), error).split()[0]}i"
                if imag
                else ""
            )
            lines.append(f"{value}{turn} ± {spread}")
        kind = "transfer operator" if self.is_of_a_map else "generator"
        return f"Eigenvalues of the {kind}:\n" + "\n".join(lines) + footnotes(self)

    def _draw(self, ax: "Axes", function: int | None = None, **style: Any) -> None:
        """Draw the eigenvalues, or the real part of one `function` where paths go."""
        if function is not None:
            self._draw_function(ax, checks.whole("function", function, least=0), style)
            return
        turn = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        if self.is_of_a_map:
            ax.plot(turn.real, turn.imag, color="0.75", linewidth=0.8)
            ax.set_aspect("equal")
        else:
            ax.axvline(0, color="0.75", linewidth=0.8)
        ax.axhline(0, color="0.75", linewidth=0.8)
        ax.plot([self.is_of_a_map], [0], "o", color="0.5", fillstyle="none")
        # The last of them may lack its conjugate.
        values = np.append(self.value, self.value[-1].conj())
        bars = 2 * np.append(self.error, self.error[-1])
        ax.errorbar(values.real, values.imag, bars, bars, **with_defaults(style, fmt="o"))
        ax.set(xlabel="real part", ylabel="imaginary part")

    def _draw_function(self, ax: "Axes", number: int, style: dict[str, Any]) -> None:
        if number >= len(self.real):
            raise ValueError(
                f"There is no function {number} among {len(self.real)}, counted from 0."
            )
        values, name = self.functions_real[number], f"eigenfunction {number}"
        if self.space.dim == 1:
            ax.plot(self.centres[0], values, **style)
            ax.set_ylabel(name)
        else:
            # Between two wells, it is the function that shows where they part.
            reach = abs(values[self.density > _VISITED * self.density.max()]).max()
            scale = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} | style
            image(ax, self._edges(), values, name, **scale)
        label_axes(ax, self.space)
