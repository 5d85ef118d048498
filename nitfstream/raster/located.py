"""`Located`: the calls between pixels and the ground, for a class that has sensor models."""

from typing import TYPE_CHECKING, overload

if TYPE_CHECKING:  # Reading pixels needs no geography.
    from numpy.typing import ArrayLike

    from nitfstream.format.geo.ground import Arrays, Height, OneHeight, SensorModels


class Located:
    """The base of `Dataset` and `Tile`. Each counts pixels from its own outer corner."""

    def _sensor_models(self) -> "SensorModels":
        raise NotImplementedError

    @property
    def sensor_model(self) -> str | None:
        """The default model: "sicd" or "sidd" for radar, and otherwise as for a `Header`."""
        return self._sensor_models().default

    @overload
    def to_ground(
        self, rows: float, cols: float, height: "OneHeight" = None, model: str | None = None
    ) -> tuple[float, float]: ...
    @overload
    def to_ground(
        self,
        rows: "ArrayLike",
        cols: "ArrayLike",
        height: "Height" = None,
        model: str | None = None,
    ) -> "Arrays": ...
    def to_ground(
        self,
        rows: "ArrayLike",
        cols: "ArrayLike",
        height: "Height" = None,
        model: str | None = None,
    ) -> "tuple[float, float] | Arrays":
        """Return the longitudes and latitudes of its own pixels, as `Header.to_ground` does."""
        return self._sensor_models().to_ground(rows, cols, height, model)

    @overload
    def to_pixel(
        self, lon: float, lat: float, height: "OneHeight" = None, model: str | None = None
    ) -> tuple[float, float]: ...
    @overload
    def to_pixel(
        self, lon: "ArrayLike", lat: "ArrayLike", height: "Height" = None, model: str | None = None
    ) -> "Arrays": ...
    def to_pixel(
        self, lon: "ArrayLike", lat: "ArrayLike", height: "Height" = None, model: str | None = None
    ) -> "tuple[float, float] | Arrays":
        """Return its own rows and columns that show places, as `Header.to_pixel` does."""
        return self._sensor_models().to_pixel(lon, lat, height, model)
