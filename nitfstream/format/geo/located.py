"""`Located`: the calls between pixels and the ground, for a class that has sensor models."""

from typing import TYPE_CHECKING, overload

if TYPE_CHECKING:  # Reading pixels needs no geography.
    from numpy.typing import ArrayLike

    from nitfstream.format.geo.ground import Arrays, Height, OneHeight, SensorModels


class Located:
    """The base of `Header`, `Dataset` and `Tile`. Each counts pixels from its own outer corner."""

    def _sensor_models(self) -> "SensorModels":
        raise NotImplementedError

    @property
    def sensor_model(self) -> str | None:
        """The model that `to_ground` uses by default: "rsm", "rpc", "transform" or "corners".

        For radar, an open `Dataset` has "sicd" or "sidd".
        """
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
        """Return the longitudes and latitudes of an image's pixels, in degrees on WGS 84.

        Numbers give numbers, and arrays give arrays. A point that the model cannot place is NaN,
        with a warning.

        Args:
            rows: Rows from the outer corner of the first pixel, whose centre is (0.5, 0.5).
            cols: Columns, counted likewise.
            height: Metres above the ellipsoid: a number, an array, or a function of (longitude,
                latitude). The default is the model's own middle height.
            model: The sensor model to use in place of `sensor_model`.

        Raises:
            UsageError: The image has no position, or not that model.
            UnsupportedError: The model cannot be evaluated.
            FormatError: The model lacks some of its numbers.

        Examples:
            >>> import nitfstream
            >>> grid = (0.25, 0, 10, 0, -0.25, 48)
            >>> nitfstream.write("map.ntf", [[1.0] * 4] * 4, crs="EPSG:4326", transform=grid)
            >>> nitfstream.read_metadata("map.ntf").images[0].header.to_ground(2, 3)
            (10.75, 47.5)
        """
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
        """Return the rows and columns that show places on the ground. It reverses `to_ground`.

        Args:
            lon: Longitudes in degrees on WGS 84.
            lat: Latitudes, likewise.
            height: Their heights, in any form that `to_ground` takes.
            model: The sensor model to use in place of `sensor_model`.

        Examples:
            >>> import nitfstream
            >>> grid = (0.25, 0, 10, 0, -0.25, 48)
            >>> nitfstream.write("map.ntf", [[1.0] * 4] * 4, crs="EPSG:4326", transform=grid)
            >>> nitfstream.read_metadata("map.ntf").images[0].header.to_pixel(10.75, 47.5)
            (2.0, 3.0)
        """
        return self._sensor_models().to_pixel(lon, lat, height, model)
