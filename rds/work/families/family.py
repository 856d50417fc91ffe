"""The family, as users make it."""

import functools
import inspect
import operator
from collections.abc import Iterator, Sequence
from typing import Any, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Indices
from rds.theory.cocycle import Cocycle
from rds.theory.models import Method, Model, methods_of
from rds.theory.space import Space
from rds.work.families.cocycle import FamilyCocycle
from rds.work.families.groups import Maker, groups_of
from rds.work.families.members import Members, kinships
from rds.work.families.results import FamilyResults, gathered, one_by_one


class Family(Model):
    """A model with many values of some parameters, which all move in one run.

    Each set of values is a *member*. The family is used like the model itself. In a call of its
    cocycle, row i of the states belongs to member i, and one state stands for all the rows. An
    analysis of the family, or of its cocycle, returns `FamilyResults`: for each member, what it
    would return for that member alone.

    ``len(family)`` counts the members, ``family[i]`` is a plain model, and a slice is a smaller
    family. A varied parameter is an attribute, as an array. Any other attribute of the model is its
    one value if the members share that, and else has a value for each. A method of the model is
    called for each member in turn.

    Parameters
    ----------
    model : object
        An instance of the model. It supplies the parameters that are not varied, and is not
        changed.
    **values
        For each varied parameter, by its name, a list or an array with a value for each member.

    Raises
    ------
    ValueError
        If a name is no parameter of the model, the lists differ in length, or a value is not
        finite. A member that the model's constructor refuses raises the constructor's error.

    See Also
    --------
    rds.sweep : Every combination of some values, by families with ``vectorized=True``.
    rds.ensemble : Draws the parameters anew for each path.

    Notes
    -----
    Members that differ only in floats share one kernel, which has their values in its vector lanes.
    Any others move in groups that do: those that differ in an integer or a string, in a parameter
    of the noise or the space, or in what the equations ask of a parameter with ``if``.

    Examples
    --------
    Without noise, dX = −aX dt takes 1 to exp(−a) in a unit of time, and has the exponent −a:

    >>> import rds
    >>> family = rds.Family(rds.models.OrnsteinUhlenbeck(sigma=0), a=[1, 2, 3])
    >>> phi = family.discretize(0.01)
    >>> phi(1, phi.base.sample(), [1]).ravel().round(3)
    array([0.368, 0.135, 0.05 ])
    >>> found = rds.lyapunov_spectrum(phi, [1], time=10)
    >>> found[2].value.round(3), found.value.shape
    (array([-3.]), (3, 1))
    """

    def __init__(self, model: object, /, **values: ArrayLike) -> None:
        if isinstance(model, Family):
            raise TypeError("The model is a family already. Give all the values to one Family.")
        self._members = Members.of(model, values)
        self._kinships = kinships(self._members)

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, key: int) -> Any: ...

    @overload
    def __getitem__(self, key: slice | Sequence[int] | Indices) -> "Family": ...

    def __getitem__(self, key: int | slice | Sequence[int] | Indices) -> Any:
        if isinstance(key, int | np.integer):
            return self._members.build(range(len(self))[key])
        values = {name: column[key] for name, column in self._members.values.items()}
        return Family(self._members.model, **values)

    def __iter__(self) -> Iterator[Any]:
        return map(self._members.build, range(len(self)))

    def __repr__(self) -> str:
        with np.printoptions(threshold=6):
            values = ", ".join(f"{name}={each}" for name, each in self._members.values.items())
        return f"Family({self._members.model!r}, {values})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        members, read = self._members, operator.attrgetter(name)
        if name in members.values:
            return members.values[name]
        if inspect.ismethod(own := read(members.model)):
            return functools.partial(self._call, name)
        if members.leaves_alone([*members.values], read):
            return own
        return gathered(one_by_one(members, lambda row: read(members.build(row))))

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"A family cannot be changed. Make another, of a model that has that {name}."
            )
        super().__setattr__(name, value)

    def _call(self, method: str, *args: object, **options: object) -> FamilyResults:
        call = operator.methodcaller(method, *args, **options)
        return one_by_one(self._members, lambda row: call(self._members.build(row)))

    @property
    def space(self) -> Space:
        """The state space of the first member."""
        return cast("Space", self[0].space)

    def discretize(self, dt: float, *args: Any, **options: Any) -> Cocycle:
        """Return the cocycle of a family of SDEs in discrete time.

        Parameters
        ----------
        dt
            The step.
        *args, **options
            The other arguments of `ItoSDE.discretize`.

        Returns
        -------
        Cocycle
            Row i of a call belongs to member i.
        """
        return cocycle_of_each(self, operator.methodcaller("discretize", dt, *args, **options))

    def flow(self, *args: Any, **options: Any) -> Cocycle:
        """Return the cocycle of a family of SDEs or random ODEs in continuous time.

        Parameters
        ----------
        *args, **options
            The arguments of `ItoSDE.flow`.

        Returns
        -------
        Cocycle
            Row i of a call belongs to member i.
        """
        return cocycle_of_each(self, operator.methodcaller("flow", *args, **options))

    def cocycle(self, **options: Any) -> Cocycle:
        """Return the cocycle of a family of random maps.

        Parameters
        ----------
        **options
            The arguments of `RandomMap.cocycle`.

        Returns
        -------
        Cocycle
            Row i of a call belongs to member i.
        """
        return cocycle_of_each(self, operator.methodcaller("cocycle", **options))

    def cocycle_methods(self) -> list[Method]:
        """Return the methods of the first member, for all of them.

        :meta private:
        """
        return [
            method._replace(cocycle=functools.partial(self._by_method, number))
            for number, method in enumerate(methods_of(self[0]))
        ]

    def _by_method(self, number: int, step: float) -> Cocycle:
        return cocycle_of_each(self, functools.partial(_by_method, number, step))


def cocycle_of_each(family: Family, make: Maker) -> FamilyCocycle:
    """Return the cocycle of a `family`, given what makes that of any one member."""
    members, kins = members_of(family), family._kinships  # noqa: SLF001, as in `members_of`
    groups = [group for kin in kins for group in groups_of(members, kin, make)]
    return FamilyCocycle(members, groups, make)


def _by_method(number: int, step: float, model: object) -> Cocycle:
    return methods_of(model)[number].cocycle(step)


def members_of(family: Family) -> Members:
    """Return the members of a `family`."""
    return family._members  # noqa: SLF001, as any public name would hide one of the model's
