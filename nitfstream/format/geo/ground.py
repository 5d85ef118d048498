"""`SensorModels`: the models that an image has, and the calls from its pixels to the ground.

`Header`, `Dataset` and `Tile` hand their `to_ground`, `to_pixel` and `sensor_model` on to one of
these. Invariants:

- The default is the best model that the image has, whether or not it can be evaluated. A lesser
  one never takes its place without a word.
- Numbers give floats, and load no numpy. Anything else gives arrays.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import TYPE_CHECKING, Self, TypeAlias

from nitfstream import diagnostics
from nitfstream.errors import FormatError, NitfError, UnsupportedError, UsageError, counted
from nitfstream.format.geo import affine, rpc
from nitfstream.format.geo import crs as systems
from nitfstream.format.geo.affine import Affine
from nitfstream.format.geo.coordinates import Pair, Values, library_for, wrapped
from nitfstream.format.geo.georeference import Georeference
from nitfstream.format.geo.igeolo import GeoFields
from nitfstream.format.geo.radar import RadarProduct, SicdModel, SiddModel
from nitfstream.format.geo.rational import RpcModel, RsmModel
from nitfstream.format.geo.sensor_model import MapModel, SensorModel, or_nan
from nitfstream.format.geo.tres import (
    model_names,
    read_corners,
    read_geolob,
    read_position,
    to_full_image,
)
from nitfstream.frozen import frozen

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

Terrain: TypeAlias = Callable[[Values, Values], "ArrayLike"]
"""The ground's height at (longitude, latitude). It gets floats or flat arrays, as the call did."""

Height: TypeAlias = "ArrayLike | Terrain | None"
OneHeight: TypeAlias = float | Terrain | None
Arrays: TypeAlias = "tuple[NDArray[np.float64], NDArray[np.float64]]"

MODEL_NAMES = ("sicd", "sidd", "rsm", "rpc", "transform", "corners")
"""Every model, with the best first."""

# TREs that describe the sensor itself, from which a position could be worked out.
_PHYSICAL_TAGS = ("SENSRB", "SENSRA", "CSEXRB")

# The terms of this many points stay in the processor's cache.
_BATCH = 8192
_TERRAIN_STEPS = 32
_TERRAIN_DOUBLINGS = 12
_TERRAIN_PRECISION = 0.001  # In metres.


@frozen
class SensorModels:
    """The sensor models of an image, or of a window of it. Each is built when it is first used."""

    geo: GeoFields
    joined: Georeference | None = None
    """The position of the whole image, if it has more segments than the one that `geo` is of."""
    missing: str | None = None
    """A sentence about a better model that the image may have, but that is not at hand."""
    radar: RadarProduct | None = None
    to_image: Affine = affine.IDENTITY
    """From the caller's pixels to the image's."""
    _built: dict[str, tuple[SensorModel, Affine]] = field(default_factory=dict, compare=False)
    """By name, a model and the transform to its pixels. All windows of an image share this."""

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_built": {}}  # A radar model's parsed XML cannot be pickled.

    def window(self, row: int, col: int, reduce: int = 1) -> Self:
        """Return the models of a window, reduced on each side, whose corner is at (row, col)."""
        outwards = affine.compose(self.to_image, (reduce, 0, col, 0, reduce, row))
        return replace(self, to_image=outwards)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The models that the image has, with the best first."""
        stated = model_names(self.geo, self._position)
        return (self.radar.name, *stated) if self.radar else tuple(stated)

    @property
    def default(self) -> str | None:
        return next(iter(self.names), None)

    def to_ground(
        self, rows: "ArrayLike", cols: "ArrayLike", height: Height = None, model: str | None = None
    ) -> Pair:
        """Return the longitudes and latitudes of pixel positions."""
        name = self.choose(model)
        sensor, outwards = self._model(name)

        def locate(col: Values, row: Values, height: Values) -> Pair:
            lon, lat = sensor.to_ground(*affine.apply(outwards, (col, row)), height)
            return wrapped(lon), lat

        def locate_on_terrain(col: Values, row: Values, _: Values) -> Pair:
            assert callable(height)
            return _onto_terrain(locate, col, row, height, sensor)

        is_terrain = callable(height) and sensor.height is not None
        given = sensor.height if height is None or callable(height) else height
        fault = f"the {name} model finds no place on the ground for"
        return _evaluate(locate_on_terrain if is_terrain else locate, cols, rows, given, fault)

    def to_pixel(
        self, lon: "ArrayLike", lat: "ArrayLike", height: Height = None, model: str | None = None
    ) -> Pair:
        """Return the rows and columns that show these places."""
        name = self.choose(model)
        sensor, outwards = self._model(name)
        inwards = affine.inverse(outwards)
        assert inwards

        def project(lon: Values, lat: Values, given: Values) -> Pair:
            if callable(height) and sensor.height is not None:
                given = _heights(height, lon, lat)
            col, row = affine.apply(inwards, sensor.to_pixel(lon, lat, given))
            return row, col

        given = sensor.height if height is None or callable(height) else height
        return _evaluate(project, lon, lat, given, f"the {name} model has no pixel for")

    @functools.cached_property
    def _position(self) -> Georeference:
        return read_position(self.geo) if self.joined is None else self.joined

    @functools.cached_property
    def _corners(self) -> Georeference:
        if self.joined is not None or self._position.points:
            return self._position
        return read_corners(self.geo)

    def choose(self, name: str | None) -> str:
        """Return the name of the model to use, and warn if a better one is passed over."""
        if name is not None and name not in MODEL_NAMES:
            raise UsageError(f"model is {name!a}, expected one of {', '.join(MODEL_NAMES)}")
        if name in self.names:
            return name
        if name is None and (default := self.default):
            if default in ("transform", "corners") and (better := self._passed_over):
                diagnostics.warn(
                    f'{better}, so the position comes from the {default}; model="{default}" '
                    "accepts that"
                )
            return default
        lack = f"the image has no {name} model" if name else "the image has no position"
        raise UsageError("; ".join(filter(None, (lack, self._passed_over, self._others(name)))))

    @functools.cached_property
    def _passed_over(self) -> str | None:
        """A sentence about a model that would be better than the corners, but cannot be used."""
        if read_geolob(self.geo):  # The image has been resampled to a map.
            return None
        tags = (tre.tag for tre in self.geo.tres if tre.tag in _PHYSICAL_TAGS)
        unused = (f"the sensor model in {tag} is not one that nitfstream evaluates" for tag in tags)
        return self.missing or next(unused, None)

    def _others(self, name: str | None) -> str | None:
        others = " or ".join(f'"{other}"' for other in self.names if other != name)
        return f"model may be {others}" if others else None

    def _model(self, name: str) -> tuple[SensorModel, Affine]:
        """Return a model, and the transform from the caller's pixels to its own."""
        if name not in self._built:
            try:
                self._built[name] = self._build(name)
            except NitfError as error:
                parts = error.message, self.missing, self._others(name)
                raise type(error)("; ".join(filter(None, parts))) from None
        model, outwards = self._built[name]
        return model, affine.compose(outwards, self.to_image)

    def _build(self, name: str) -> tuple[SensorModel, Affine]:
        if name in ("transform", "corners"):
            position = self._position if name == "transform" else self._corners
            if position.crs is None:
                raise UsageError("the segments of the image do not all have corners")
            if not systems.is_known(position.crs):
                raise UnsupportedError(f"points in {position.crs_name} cannot be converted")
            return MapModel(position, self.geo.cols), affine.IDENTITY
        if (outwards := to_full_image(self.geo)) is None:
            raise UnsupportedError(
                f"the {name.upper()} describes a larger image, and ICHIPB does not say how this "
                "chip lies in it"
            )
        if self.radar and name == self.radar.name:
            return self._build_radar(self.radar, outwards)
        if name == "rsm":
            return RsmModel(self.geo.tres), outwards
        if (coefficients := rpc.rpc(self.geo.tres)) is None:
            raise FormatError("the RPC has fields that are blank or are no numbers")
        return RpcModel(coefficients), outwards

    def _build_radar(self, product: RadarProduct, outwards: Affine) -> tuple[SensorModel, Affine]:
        model = (SicdModel if product.name == "sicd" else SiddModel)(product)
        chip, shape = self.geo.fields("ICHIPB"), (product.rows, self.geo.cols)
        if shape == model.shape:  # The XML has been brought up to date, if this is a chip.
            outwards = affine.IDENTITY
        elif (chip.get("fi_row"), chip.get("fi_col")) != model.shape:
            raise FormatError(
                f"the {product.name.upper()}'s XML is of an image of {model.shape[0]} x "
                f"{model.shape[1]} pixels, not {shape[0]} x {shape[1]}"
            )
        downwards = affine.compose((1, 0, 0, 0, 1, product.top), outwards)
        return model, affine.compose(model.to_own, downwards)


def _evaluate(
    function: Callable[[Values, Values, Values], Pair],
    first: "ArrayLike",
    second: "ArrayLike",
    height: "ArrayLike | None",
    fault: str,
) -> Pair:
    """Apply a model to numbers or arrays of any shape, and warn of points that have no answer."""
    given: list[Values] = [first, second, 0.0 if height is None else height]
    if library_for(*given) is math:
        result: Pair = or_nan(function, *map(float, given))
        lost = int(math.isnan(result[0]) and not math.isnan(sum(given)))
    else:
        result, lost = _evaluate_arrays(function, given)
    if lost:
        diagnostics.warn(f"{fault} {counted(lost, 'point')}, so the result there is NaN")
    return result


def _evaluate_arrays(
    function: Callable[[Values, Values, Values], Pair], given: list[Values]
) -> tuple[Pair, int]:
    import numpy as np

    try:
        arrays = [np.asarray(each, np.float64) for each in given]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except (TypeError, ValueError) as error:
        raise UsageError(f"the coordinates are not numbers of matching shapes: {error}") from None
    if not shape:
        point = or_nan(function, *map(float, arrays))
        return point, int(math.isnan(point[0]) and not math.isnan(sum(arrays)))
    x, y, z = (np.broadcast_to(array, shape).reshape(-1) for array in arrays)
    result = np.empty((2, x.size))
    with np.errstate(all="ignore"):
        for start in range(0, x.size, _BATCH):
            part = slice(start, start + _BATCH)
            # A single height stays a float, which spares the first step of an inverse its arrays.
            height = z[part] if arrays[2].ndim else float(arrays[2])
            result[0, part], result[1, part] = function(x[part], y[part], height)
        failed = np.flatnonzero(~np.isfinite(result[0] + result[1]))
        result[:, failed] = np.nan
        lost = np.count_nonzero(~np.isnan(x[failed] + y[failed] + z[failed]))
    return (result[0].reshape(shape), result[1].reshape(shape)), int(lost)


def _heights(terrain: Terrain, lon: Values, lat: Values) -> Values:
    """Return the terrain's heights. It is never asked about a place that is NaN."""
    import numpy as np

    if isinstance(lon, float):
        return math.nan if math.isnan(lon + lat) else np.asarray(terrain(lon, lat), float).item()
    heights = np.full(lon.size, np.nan)
    if (known := np.isfinite(lon + lat)).any():
        heights[known] = np.ma.filled(np.ma.asarray(terrain(lon[known], lat[known]), float), np.nan)
    return heights


def _onto_terrain(
    locate: Callable[[Values, Values, Values], Pair],
    col: Values,
    row: Values,
    terrain: Terrain,
    model: SensorModel,
) -> Pair:
    """Return where each pixel's line of sight first meets the terrain, coming from above.

    It steps down the line and then bisects. Taking each height from the last place found would be
    quicker, but that diverges on steep slopes, and may end on ground that a ridge hides.
    """
    import numpy as np

    if isinstance(col, float):

        def of_one(lon: Values, lat: Values) -> "ArrayLike":
            return terrain(lon.item(), lat.item())

        with np.errstate(all="ignore"):
            lon, lat = _onto_terrain(locate, np.array([col]), np.array([row]), of_one, model)
        return lon.item(), lat.item()

    def clearance(which: Values, height: Values) -> Values:
        return height - _heights(terrain, *locate(col[which], row[which], height))

    assert model.height is not None
    above, below = np.full(col.size, model.height + model.relief), np.full(col.size, np.nan)
    doublings = [2.0**count for count in range(_TERRAIN_DOUBLINGS)]
    open_ = np.arange(col.size)
    for factor in doublings:  # The terrain may be higher, or lower, than the model expects.
        if (open_ := open_[clearance(open_, above[open_]) < 0]).size == 0:
            break
        above[open_] += factor * model.relief
    open_ = np.arange(col.size)
    for factor in [1.0] * _TERRAIN_STEPS + doublings:
        lower = above[open_] - factor * 2 * model.relief / _TERRAIN_STEPS
        has_met = clearance(open_, lower) <= 0
        below[open_[has_met]] = lower[has_met]
        if (open_ := open_[~has_met]).size == 0:
            break
        above[open_] = lower[~has_met]
    while (open_ := np.flatnonzero(above - below > _TERRAIN_PRECISION)).size:
        middle = (above[open_] + below[open_]) / 2
        has_met = clearance(open_, middle) <= 0
        below[open_[has_met]], above[open_[~has_met]] = middle[has_met], middle[~has_met]
    # A line that enters the terrain from a void in it has met only the void's edge.
    is_found = clearance(slice(None), above) >= 0
    return locate(col, row, np.where(is_found, (above + below) / 2, np.nan))
