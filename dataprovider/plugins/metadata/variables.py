"""An array of a NetCDF file or a Zarr store, of which only parts are ever read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy
from numpy.typing import NDArray

from dataprovider.formats.json import Json

Values = NDArray[numpy.float64]

_NO_VALUE = 9e18  # the fill values of 64-bit integers and of floats, declared or not
_AT_ONCE = 250_000  # values
_MOST_IN_A_SAMPLE = 100_000


@dataclass(frozen=True, eq=False)
class Variable:
    group: str
    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Json
    read: Callable[[tuple[int | slice, ...]], Any]  # scaled, with NaN for what is absent

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[int]:
        """Those that it varies along."""
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    def text(self, key: str) -> str:
        return str(self.attributes.get(key, "")).strip()

    def layers(self) -> list["Variable"]:
        """One for each step along the first axis that it varies on."""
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
        """All of its values, a few at a time. Where it is vast, a sample with its edges."""
        if self.size > 100 * _AT_ONCE and len(self.axes) > 1:
            yield self.sampled_grid(256).ravel()
        elif not self.axes:
            yield from [numpy.ravel(self.read(()))] if self.size else []
        else:
            axis = max(self.axes, key=self.shape.__getitem__)
            step = max(_AT_ONCE * self.shape[axis] // self.size, 1) if self.size else 1
            for start in range(0, self.shape[axis], step):
                yield numpy.ravel(self.read((*[slice(None)] * axis, slice(start, start + step))))

    def extremes(self) -> tuple[float, float] | None:
        known = (it[abs(it) < _NO_VALUE] for it in self.in_slices())
        ends = [float(end) for it in known if it.size for end in (it.min(), it.max())]
        return (min(ends), max(ends)) if ends else None

    def sampled(self) -> Values:
        """Values that are evenly spread, with the first and the last."""
        every = self.size // _MOST_IN_A_SAMPLE + 1
        return numpy.concatenate([numpy.append(it[:-1:every], it[-1]) for it in self.in_slices()])

    def sampled_grid(self, most: int) -> Values:
        """Of its last two axes: about `most` rows and columns, with the first and the last."""
        rows, columns = self.axes[-2:]

        def part(row: slice, column: slice) -> Any:
            chosen = {rows: row, columns: column}
            return self.read(tuple(chosen.get(axis, 0) for axis in range(len(self.shape))))

        def cuts(length: int) -> tuple[slice, slice]:
            return slice(0, length - 1, length // most + 1), slice(length - 1, length)

        blocks = [[part(a, b) for b in cuts(self.shape[columns])] for a in cuts(self.shape[rows])]
        return numpy.block(blocks)


def bounds_of(variable: Variable, every: list[Variable]) -> Variable | None:
    name = variable.text("bounds") or variable.text("climatology")
    return next((it for it in every if (it.group, it.name) == (variable.group, name)), None)


def coordinates_among(every: list[Variable]) -> list[Variable]:
    """Less those that are empty, or are the bounds of another."""
    bounds = {(it.group, it.text(key)) for it in every for key in ("bounds", "climatology")}
    return [it for it in every if it.size and (it.group, it.name) not in bounds]
