"""Ties from pixels to the ground and to the full image: rational polynomials, chips, blocks."""

from nitfstream.format.extensions.notation import layout, repeat
from nitfstream.format.fields.table import Field

_RPC = layout(
    Field("success", 1, "int", default=1),
    "err_bias 7 .2f, err_rand 7 .2f, line_off 6 int, samp_off 5 int, lat_off 8 +.4f",
    "long_off 9 +.4f, height_off 5 signed, line_scale 6 int, samp_scale 5 int, lat_scale 8 +.4f",
    "long_scale 9 +.4f, height_scale 5 signed",
    repeat(20, "line_num_coeff 12 +.6E"),
    repeat(20, "line_den_coeff 12 +.6E"),
    repeat(20, "samp_num_coeff 12 +.6E"),
    repeat(20, "samp_den_coeff 12 +.6E"),
)

TRES = {
    "RPC00A": _RPC,  # The same fields as RPC00B, but the coefficients multiply other terms.
    "RPC00B": _RPC,
    "ICHIPB": layout(
        "xfrm_flag 2 int, scale_factor 10 .5f, anamrph_corr 2 int, scanblk_num 2 int",
        "op_row_11 12 .3f, op_col_11 12 .3f, op_row_12 12 .3f, op_col_12 12 .3f, op_row_21 12 .3f",
        "op_col_21 12 .3f, op_row_22 12 .3f, op_col_22 12 .3f, fi_row_11 12 .3f, fi_col_11 12 .3f",
        "fi_row_12 12 .3f, fi_col_12 12 .3f, fi_row_21 12 .3f, fi_col_21 12 .3f, fi_row_22 12 .3f",
        "fi_col_22 12 .3f, fi_row 8 int, fi_col 8 int",
    ),
    "BLOCKA": layout(
        "block_instance 2 int, n_gray 5 int, l_lines 5 int, layover_angle 3 int",
        "shadow_angle 3 int, reserved_1 16, frlc_loc 21, lrlc_loc 21, lrfc_loc 21, frfc_loc 21",
        "reserved_2 5",
    ),
    "IMASDA": layout(
        "lontr 22 +.15E, lattr 22 +.15E, elvtr 22 +.15E, lonsc 22 +.15E, latsc 22 +.15E",
        "elvsc 22 +.15E, xitr 22 +.15E, yitr 22 +.15E, xisc 22 +.15E, yisc 22 +.15E",
        "delev 22 +.15E",
    ),
    "IMRFCA": layout(
        *(repeat(20, f"{name} 22 +.15E") for name in ("xinc", "xidc", "yinc", "yidc"))
    ),
    "STDIDC": layout(
        "acquisition_date 14, mission 14, pass 2, op_num 3 int, start_segment 2, repro_num 2 int",
        "replay_regen 3, reserved_1 1, start_column 3 int, start_row 5 int, end_segment 2",
        "end_column 3 int, end_row 5 int, country 2, wac 4 int, location 11, reserved_2 5",
        "reserved_3 8",
    ),
    "STREOB": layout(
        "st_id 60, n_mates 1 int, mate_instance 1 int, b_conv 5 .2f, e_conv 5 .2f, b_asym 5 .2f",
        "e_asym 5 .2f, b_bie 6 +.2f, e_bie 6 +.2f",
    ),
    "USE00A": layout(
        "angle_to_north 3 int, mean_gsd 5 .1f, reserved_1 1, dynamic_range 5 int, reserved_2 3",
        "reserved_3 1, reserved_4 3, obl_ang 5 .2f, roll_ang 6 +.2f, reserved_5 12, reserved_6 15",
        "reserved_7 4, reserved_8 1, reserved_9 3, reserved_10 1, reserved_11 1, n_ref 2 int",
        "rev_num 5 int, n_seg 3 int, max_lp_seg 6 int, reserved_12 6, reserved_13 6, sun_el 5 +.1f",
        "sun_az 5 .1f",
    ),
}
