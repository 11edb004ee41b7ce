"""A common view of an array in a NetCDF file or a Zarr store, which is read only in parts."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy
from numpy.typing import NDArray

from dataprovider.formats.json import Json

Values = NDArray[numpy.float64]
Range = tuple[float, float]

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
    # This returns the values at an index, as `decoded` gives them. The valid range is not applied.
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

    @property
    def valid_range(self) -> Range | None:
        """Returns the range that the attributes declare, scaled as the values are, or None."""
        given = self.attributes
        ends = given.get("valid_range", [given.get("valid_min"), given.get("valid_max")])
        try:
            low, high = (_scaled_limit(end, given) for end in ends)
        except (TypeError, ValueError):
            return None
        if low is None and high is None:
            return None
        return -math.inf if low is None else low, math.inf if high is None else high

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

    def extremes(self, low: float = -math.inf, high: float = math.inf) -> Range | None:
        """Returns the lowest and the highest value within the limits, or None if there is none."""
        known = (values[(values >= low) & (values <= high)] for values in self.in_slices())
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


def decoded(raw: Any, attributes: Json, *more_fills: Any) -> Values:
    """Returns stored numbers as the values that they stand for, with NaN for each fill value."""
    fills: list[Any] = [attributes.get("_FillValue"), attributes.get("missing_value"), *more_fills]
    is_absent = numpy.zeros(raw.shape, bool)
    for fill in (own for given in fills for own in numpy.ravel(given)):
        with suppress(TypeError, ValueError, OverflowError):
            # A fill is often written with more digits than a float of 32 bits has.
            is_absent |= raw == (raw.dtype.type(fill) if raw.dtype.kind == "f" else float(fill))
    if raw.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        raw = raw.astype(f"u{raw.dtype.itemsize}")
    values = raw.astype("f8")
    return numpy.where(
        is_absent | (abs(values) > _NO_VALUE), numpy.nan, _scaled(values, attributes)
    )


def _scaled(values: Any, attributes: Json) -> Any:
    factor, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return values * float(numpy.ravel(factor)[0]) + float(numpy.ravel(offset)[0])


def _scaled_limit(limit: Any, attributes: Json) -> float | None:
    """Scales an end of a valid range. CF wants it packed, but a fraction is surely unpacked."""
    if limit is None:
        return None
    return float(_scaled(limit, attributes) if isinstance(limit, Integral) else limit)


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
