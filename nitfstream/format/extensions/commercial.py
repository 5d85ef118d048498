"""The dataset extensions of commercial satellite imagery."""

from nitfstream.format.extensions.layout import DesLayout
from nitfstream.format.extensions.notation import (
    ASSOCIATED_IMAGES,
    counted,
    equals,
    layout,
    repeat,
    sized,
    tail,
    when,
)

TRES = {
    "CSCCGA": layout(
        "ccg_source 18, reg_sensor 6, origin_line 7 int, origin_sample 5 int, as_cell_size 7 int",
        "cs_cell_size 5 int, ccg_max_line 7 int, ccg_max_sample 5 int",
    ),
    "CSCRNA": layout(
        "predict_corners 1",
        *(
            f"{corner}cnr_lat 9 +.5f, {corner}cnr_long 10 +.5f, {corner}cnr_ht 8 +.1f"
            for corner in ("ul", "ur", "lr", "ll")
        ),
    ),
    "CSDIDA": layout(
        "day 2 int, month 3, year 4 int, platform_code 2, vehicle_id 2 int, pass 2 int",
        "operation 3 int, sensor_id 2, product_id 2, reserved_0 4, time 14, process_time 14",
        "reserved_1 2, reserved_2 2, reserved_3 1, reserved_4 1, software_version_number 10",
    ),
    "CSEPHA": layout(
        "ephem_flag 12, dt_ephem 5 .1f, date_ephem 8, t0_ephem 13",
        counted("num_ephem", 3, "x 12 +.2f, y 12 +.2f, z 12 +.2f"),
    ),
    "CSEXRA": layout(
        "sensor 6, time_first_line_image 12 .6f, time_image_duration 12 .6f, max_gsd 5 .1f",
        "along_scan_gsd 5 .1f, cross_scan_gsd 5 .1f, geo_mean_gsd 5 .1f, a_s_vert_gsd 5 .1f",
        "c_s_vert_gsd 5 .1f, geo_mean_vert_gsd 5 .1f, gsd_beta_angle 5 .1f, dynamic_range 5 int",
        "num_lines 7 int, num_samples 5 int, angle_to_north 7 .3f, obliquity_angle 6 .3f",
        "az_of_obliquity 7 .3f, grd_cover 1 int, snow_depth_cat 1 int, sun_azimuth 7 .3f",
        "sun_elevation 7 +.3f, predicted_niirs 3, circl_err 3 int, linear_err 3 int",
    ),
    "CSPROA": layout(*(f"reserved_{number} 12" for number in range(9)), "bwc 12"),
    "CSSFAA": layout(
        counted(
            "num_bands",
            1,
            "band_type 1, band_id 6, foc_length 11 real, num_dap 8 int, num_fir 8 int, delta 7 int",
            "oppoff_x 7 +real, oppoff_y 7 +real, oppoff_z 7 +real, start_x 11 +real",
            "start_y 11 +real, finish_x 11 +real, finish_y 11 +real",
        )
    ),
}

DESS = {
    "CSATTA DES": DesLayout(
        layout("att_type 12, dt_att 14 real, date_att 8, t0_att 13, num_att 5 int"),
        layout(repeat("num_att", "att_q1 8 float, att_q2 8 float, att_q3 8 float, att_q4 8 float")),
    ),
    "CSSHPA DES": DesLayout(
        layout(
            "shape_use 25, shape_class 10",
            when(equals("shape_use", "CLOUD_SHAPES"), "cc_source 18"),
            *(f"shape{number}_name 3, shape{number}_start 6 int" for number in (1, 2, 3)),
        )
    ),
    "CSSHPB DES": DesLayout(
        layout(
            "shapefile_id 36, shapes_id 36",
            ASSOCIATED_IMAGES,
            "timestamp 24",
            counted("num_assoc_elem", 3, "assoc_elem_id 36"),
            "shape_use 25",
            counted("num_shape_use_attr", 3, "shape_use_attr_name 15, shape_use_attr_val 10"),
            "shape_class 11, shape_coord 10, shape_version 11, shape_part 3 int",
            "shape_num_parts 3 int, source 18",
            *(f"shape{number}_name 3, shape{number}_start 9 int" for number in (1, 2, 3)),
            tail(
                counted(
                    "num_supporting_files",
                    2,
                    sized("supporting_name_len", 2, "supporting_name"),
                    "supporting_start 9 int, supporting_size 9 int",
                )
            ),
        )
    ),
}
