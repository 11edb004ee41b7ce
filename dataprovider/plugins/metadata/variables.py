"""A common view of an array in a NetCDF file or a Zarr store, which is read only in parts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy
from numpy.typing import NDArray

from dataprovider.formats.json import Json

Values = NDArray[numpy.float64]

# Anything this large is a fill value of 64-bit integers or of floats, whether declared or not.
_NO_VALUE = 9e18
_AT_ONCE = 250_000  # About this many values are read at a time.
_MOST_IN_A_SAMPLE = 100_000


@dataclass(frozen=True, eq=False)
class Variable:
    group: str
    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Json
    # This returns the values at an index. They are scaled, and a missing value is NaN.
    read: Callable[[tuple[int | slice, ...]], Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[int]:
        """Returns the indexes of the dimensions that are longer than 1."""
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    def text(self, key: str) -> str:
        """Returns an attribute as text, or "" if the variable does not have it."""
        return str(self.attributes.get(key, "")).strip()

    def layers(self) -> list["Variable"]:
        """Splits the variable into one variable for each step along the first of its `axes`."""
        axis = self.axes[0]

        def read(at: int, index: tuple[int | slice, ...]) -> Any:
            whole = [*index, *[slice(None)] * (len(self.shape) - len(index))]
            whole[axis] = at if whole[axis] == 0 else slice(at, at + 1)
            return self.read(tuple(whole))

        shape = (*self.shape[:axis], 1, *self.shape[axis + 1 :])
        return [
            replace(self, shape=shape, read=partial(read, at)) for at in range(self.shape[axis])
        ]

    def in_slices(self) -> Iterator[Values]:
        """Yields all the values, a slice at a time.

        For a very large grid, it yields only a sample that includes the grid's edges.
        """
        if self.size > 100 * _AT_ONCE and len(self.axes) > 1:
            yield self.sampled_grid(256).ravel()
        elif not self.axes:
            if self.size:
                yield numpy.ravel(self.read(()))
        else:
            axis = max(self.axes, key=self.shape.__getitem__)
            step = max(_AT_ONCE * self.shape[axis] // self.size, 1) if self.size else 1
            for start in range(0, self.shape[axis], step):
                yield numpy.ravel(self.read((*[slice(None)] * axis, slice(start, start + step))))

    def extremes(self) -> tuple[float, float] | None:
        """Returns the lowest and the highest value, or None if all values are missing."""
        known = (values[abs(values) < _NO_VALUE] for values in self.in_slices())
        ends = [
            float(end) for values in known if values.size for end in (values.min(), values.max())
        ]
        return (min(ends), max(ends)) if ends else None

    def sampled(self) -> Values:
        """Returns an evenly spread sample of the values, including the first and the last."""
        every = self.size // _MOST_IN_A_SAMPLE + 1
        return numpy.concatenate(
            [numpy.append(values[:-1:every], values[-1]) for values in self.in_slices()]
        )

    def sampled_grid(self, most: int) -> Values:
        """Returns a sample of about `most` rows and columns, from the last two of its `axes`.

        The first and the last row and column are always included.
        """
        rows, columns = self.axes[-2:]

        def part(row: slice, column: slice) -> Any:
            chosen = {rows: row, columns: column}
            return self.read(tuple(chosen.get(axis, 0) for axis in range(len(self.shape))))

        def cuts(length: int) -> tuple[slice, slice]:
            return slice(0, length - 1, length // most + 1), slice(length - 1, length)

        blocks = [[part(a, b) for b in cuts(self.shape[columns])] for a in cuts(self.shape[rows])]
        return numpy.block(blocks)


def bounds_of(variable: Variable, every: list[Variable]) -> Variable | None:
    """Returns the variable that holds this variable's cell bounds, or None if there is none."""
    name = variable.text("bounds") or variable.text("climatology")
    return next(
        (other for other in every if (other.group, other.name) == (variable.group, name)), None
    )


def coordinates_among(every: list[Variable]) -> list[Variable]:
    """Returns the variables that are not empty, and are not the cell bounds of another."""
    bounds = {(it.group, it.text(key)) for it in every for key in ("bounds", "climatology")}
    return [it for it in every if it.size and (it.group, it.name) not in bounds]
