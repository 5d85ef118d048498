"""SENSRB: an electro-optical sensor's make, position and attitude, in numbered modules."""

from string import ascii_lowercase

from nitfstream.format.extensions.notation import (
    Part,
    counted,
    equals,
    layout,
    repeat,
    table,
    when,
)
from nitfstream.format.fields.table import Field, Item, Scope, fields_of, resolve
from nitfstream.format.fields.types import field_type_named

_GENERAL = table(
    "sensor 25, sensor_uri 32, platform 25, platform_uri 32, operation_domain 10",
    "content_level 1 int, geodetic_system 5, geodetic_type 1, elevation_datum 3, length_unit 2",
    "angular_unit 3, start_date 8, start_time 14 real, end_date 8, end_time 14 real",
    "generation_count 2 int, generation_date 8, generation_time 10",
)
_ARRAY = table(
    "detection 20, row_detectors 8 int, column_detectors 8 int, row_metric 8 real",
    "column_metric 8 real, focal_length 8 real, row_fov 8 real, column_fov 8 real, calibrated 1",
)
_CALIBRATION = table(
    "calibration_unit 2, principal_point_offset_x 9 real, principal_point_offset_y 9 real",
    "radial_distort_1 12 +.5E, radial_distort_2 12 +.5E, radial_distort_3 12 +.5E",
    "radial_distort_limit 9 real, decent_distort_1 12 +.5E, decent_distort_2 12 +.5E",
    "affinity_distort_1 12 +.5E, affinity_distort_2 12 +.5E, calibration_date 8",
)
_FORMATION = table(
    "method 15, mode 3, row_count 8 int, column_count 8 int, row_set 8 int, column_set 8 int",
    "row_rate 10 real, column_rate 10 real, first_pixel_row 8 int, first_pixel_column 8 int",
    "transform_params 1 int",
)
_TRANSFORM = table("transform_param 12 real")
_REFERENCE = table(
    "reference_time 12 real, reference_row 8 int-or-real, reference_column 8 int-or-real"
)
_POSITION = table(
    "latitude_or_x 11 real, longitude_or_y 12 real, altitude_or_z 11 real, sensor_x_offset 8 real",
    "sensor_y_offset 8 real, sensor_z_offset 8 real",
)
_EULER_ANGLES = table(
    "sensor_angle_model 1 int, sensor_angle_1 10 real, sensor_angle_2 9 real",
    "sensor_angle_3 10 real, platform_relative 1, platform_heading 9 real, platform_pitch 9 real",
    "platform_roll 10 real",
)
_UNIT_VECTORS = table(
    *(f"ic{axis}_{to} 10 real" for axis in "xyz" for to in ("north_or_x", "east_or_y", "down_or_z"))
)
_QUATERNION = table(*(f"attitude_q{number} 10 real" for number in (1, 2, 3, 4)))
_VELOCITY = table(
    "velocity_north_or_x 9 real, velocity_east_or_y 9 real, velocity_down_or_z 9 real",
)

_MODULES = (
    _ARRAY,
    _CALIBRATION,
    _FORMATION + _TRANSFORM * 8,
    _REFERENCE,
    _POSITION,
    _EULER_ANGLES,
    _UNIT_VECTORS,
    _QUATERNION,
    _VELOCITY,
)
# A value that varies over the image names its field by module and place: 06a is the latitude.
_BY_INDEX = {
    f"{number:02}{letter}": field
    for number, module in enumerate(_MODULES, start=2)
    for letter, field in zip(ascii_lowercase, fields_of(module), strict=False)
}


def _module(flag: str, *parts: Part) -> tuple[Item, ...]:
    return table(f"{flag} 1", when(equals(flag, "Y"), *parts))


def _varying(index: str, name: str) -> tuple[Item, ...]:
    """A value with the width and the kind of the field that `index` names."""

    def width(scope: Scope) -> int:
        return resolve(_BY_INDEX[scope[index]].width, scope)

    def of_kind(kind: str) -> Item:
        indexes = [key for key, field in _BY_INDEX.items() if field.kind is field_type_named(kind)]
        return when(equals(index, *indexes), Field(name, width, kind))

    return tuple(map(of_kind, ("real", "int", "+.5E", "latin")))


TRES = {
    "SENSRA": layout(
        "ref_row 8 int, ref_col 8 int, sensor_model 6, sensor_mount 3, sensor_loc 21",
        "sensor_alt_source 1, sensor_alt 6 signed, sensor_alt_unit 1, sensor_agl 5 int",
        "sensor_pitch 7 +.3f, sensor_roll 8 +.3f, sensor_yaw 8 +.3f, platform_pitch 7 +.3f",
        "platform_roll 8 +.3f, platform_hdg 5 .1f, ground_spd_source 1, ground_spd 6 .1f",
        "ground_spd_unit 1, ground_track 5 .1f, vert_vel 5 signed, vert_vel_unit 1",
        "swath_frames 4 int, n_swaths 4 int, spot_num 3 int",
    ),
    "SENSRB": layout(
        _module("general_data", _GENERAL),
        _module("sensor_array_data", _ARRAY),
        _module("sensor_calibration_data", _CALIBRATION),
        _module("image_formation_data", _FORMATION, repeat("transform_params", _TRANSFORM)),
        _REFERENCE,
        _POSITION,
        _module("attitude_euler_angles", _EULER_ANGLES),
        _module("attitude_unit_vectors", _UNIT_VECTORS),
        _module("attitude_quaternion", _QUATERNION),
        _module("sensor_velocity_data", _VELOCITY),
        counted(
            "point_set_data",
            2,
            "point_set_type 25",
            counted(
                "point_count",
                3,
                "p_row 8 int-or-real, p_column 8 int-or-real",
                "p_latitude 10 real, p_longitude 11 real",
                "p_elevation 6 real, p_range 8 real",
            ),
        ),
        counted(
            "time_stamped_data_sets",
            2,
            "time_stamp_type 3",
            counted(
                "time_stamp_count",
                4,
                "time_stamp_time 12 real",
                _varying("time_stamp_type", "time_stamp_value"),
            ),
        ),
        counted(
            "pixel_referenced_data_sets",
            2,
            "pixel_reference_type 3",
            counted(
                "pixel_reference_count",
                4,
                "pixel_reference_row 8 int-or-real, pixel_reference_column 8 int-or-real",
                _varying("pixel_reference_type", "pixel_reference_value"),
            ),
        ),
        counted(
            "uncertainty_data",
            3,
            "uncertainty_first_type 11, uncertainty_second_type 11, uncertainty_value 10 .4E",
        ),
        counted(
            "additional_parameter_data",
            3,
            "parameter_name 25, parameter_size 3 int",
            counted("parameter_count", 4, "parameter_value parameter_size"),
        ),
    ),
}
