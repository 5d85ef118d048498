"""The generic linear-array scanner and frame sensor models (GLAS/GFM), covariance apart."""

from nitfstream.format.extensions.layout import DesLayout, ExtensionLayout
from nitfstream.format.extensions.notation import (
    ASSOCIATED_IMAGES,
    counted,
    equals,
    layout,
    repeat,
    reserved,
    table,
    when,
)
from nitfstream.format.fields.table import Item, Size

SUBHEADER = layout(
    "uuid 36",
    ASSOCIATED_IMAGES,
    counted("num_assoc_elem", 3, "assoc_elem_uuid 36"),
    reserved("reservedsubh", 4),
)

_IS_SCANNER = equals("sensor_type", "S")
_IS_FRAME = equals("sensor_type", "F")


def _warping(extra_terms: int) -> tuple[Item, ...]:
    def terms(order: str) -> Size:
        return lambda scope: int(scope[order] + extra_terms)

    return table(
        "num_sets_warp_data 1 int, sensor_type 1",
        when(_IS_FRAME, "wrp_interp 1 int"),
        repeat(
            "num_sets_warp_data",
            when(_IS_FRAME, "fl_warp 11 .8f"),
            "offset_line 7 int, offset_samp 7 int, scale_line 7 int, scale_samp 7 int",
            "offset_line_unwrp 7 int, offset_samp_unwrp 7 int, scale_line_unwrp 7 int",
            "scale_samp_unwrp 7 int, line_poly_order_m1 1 int, line_poly_order_m2 1 int",
            "samp_poly_order_n1 1 int, samp_poly_order_n2 1 int",
            repeat(terms("line_poly_order_m2"), repeat(terms("line_poly_order_m1"), "a 21 +.14E")),
            repeat(terms("samp_poly_order_n2"), repeat(terms("samp_poly_order_n1"), "b 21 +.14E")),
        ),
        reserved("reserved", 5),
    )


def _earth_orientation(frame: str) -> Item:
    """Return the fields that make inertial coordinates Earth-fixed, from version 2 on."""
    return when(
        lambda s: s[frame] == 0 and (s["desver"] or 0) >= 2,
        "ta_pole 19 real, a_pole 11 +real, b_pole 11 +real, cj1_pole 11 +real, cj2_pole 11 +real",
        "dj1_pole 11 +real, dj2_pole 11 +real, pj1_pole 10 real, pj2_pole 10 real, e_pole 11 +real",
        "f_pole 11 +real, gk1_pole 11 +real, gk2_pole 11 +real, hk1_pole 11 +real",
        "hk2_pole 11 +real, pk1_pole 10 real, pk2_pole 10 real, tb_ut 19 real, i_ut 12 +real",
        "j_ut 12 +real, kn1_ut 12 +real, kn2_ut 12 +real, kn3_ut 12 +real, kn4_ut 12 +real",
        "ln1_ut 12 +real, ln2_ut 12 +real, ln3_ut 12 +real, ln4_ut 12 +real, pn1_ut 10 real",
        "pn2_ut 10 real, pn3_ut 10 real, pn4_ut 10 real",
    )


def _transform(name: str) -> tuple[Item, ...]:
    return table(*(f"{name}_t{number} 21 +.14E" for number in range(8)))


def _interior_orientation(suffix: str) -> tuple[Item, ...]:
    names = "ppo_x0 ppo_y0 rld_k0 rld_k1 rld_k2 rld_k3 dcd_p1 dcd_p2 dcd_p3 ad_a1 ad_a2"
    terms = (f"{name}{suffix} 21 +.14E" for name in (*names.split(), "radius_of_validity"))
    return table(f"fl_cal_iop{suffix} 11 .8f", *terms)


_FRAME_ALIGNMENT = table(
    "num_sets_fa_data 1 int, field_angle_type 1 int, fa_interp 1 int",
    when(
        equals("field_angle_type", 0),
        repeat(
            "num_sets_fa_data",
            "fl_cal 11 .8f, num_fir_line 12 +real, delta_line 11 real, num_fa_blocks_line 3 int",
            "num_fir_samp 12 +real, delta_samp 11 real, num_fa_blocks_samp 3 int",
            repeat(
                "num_fa_blocks_line",
                repeat(
                    "num_fa_blocks_samp",
                    *(f"fa_x{n} 11 +real, fa_y{n} 11 +real" for n in (1, 2, 3, 4)),
                ),
            ),
        ),
    ),
    when(
        equals("field_angle_type", 1),
        "num_fp_arrays_line 3 int, num_fp_arrays_samp 3 int",
        repeat("num_fp_arrays_line", repeat("num_fp_arrays_samp", _transform("ls_fid_trans"))),
        repeat("num_sets_fa_data", _interior_orientation("")),
    ),
)

_TELESCOPE = table(
    "num_tele_sets_fa_data 1 int",
    when(
        equals("telescope_optics_flag", 1),
        "n_frames 4 uint",
        repeat("n_frames", _transform("tele_trans")),
    ),
    when(
        equals("telescope_optics_flag", 2),
        "n_frame_times 4 uint",
        counted("n_varying_io", 2, "time_varying_io_parm_id 2 int"),
        "tele_date 8",
        repeat(
            "n_frame_times",
            "tele_time 15 .9f",
            _transform("tele_trans"),
            repeat("n_varying_io", "time_varying_io_m 21 +.14E"),
        ),
    ),
    repeat("num_tele_sets_fa_data", _interior_orientation("_tele")),
)

TRES = {
    "CSEXRB": layout(
        "image_uuid 36",
        counted("num_assoc_des", 3, "assoc_des_id 36"),
        "platform_id 6, payload_id 6, sensor_id 6, sensor_type 1, ground_ref_point_x 12 +.2f",
        "ground_ref_point_y 12 +.2f, ground_ref_point_z 12 +.2f",
        when(
            _IS_SCANNER,
            "day_first_line_image 8, time_first_line_image 15 .9f, time_image_duration 16 +.9f",
        ),
        when(
            _IS_FRAME,
            "time_stamp_loc 1 int",
            when(
                equals("time_stamp_loc", 0),
                "reference_frame_num 9 int, base_timestamp 24, dt_multiplier 8 uint",
                "dt_size 1 uint, number_frames 4 uint, number_dt 4 uint",
                repeat("number_dt", "dt dt_size uint"),
            ),
        ),
        "max_gsd 12 .1f, along_scan_gsd 12 .1f, cross_scan_gsd 12 .1f, geo_mean_gsd 12 .1f",
        "a_s_vert_gsd 12 .1f, c_s_vert_gsd 12 .1f, geo_mean_vert_gsd 12 .1f, gsd_beta_angle 5 .1f",
        "dynamic_range 5 int, num_lines 7 int, num_samples 5 int, angle_to_north 7 .3f",
        "obliquity_angle 6 .3f, az_of_obliquity 7 .3f, atm_refr_flag 1 int, vel_aber_flag 1 int",
        "grd_cover 1 int, snow_depth_category 1 int, sun_azimuth 7 .3f, sun_elevation 7 +.3f",
        "predicted_niirs 3 .1f, circl_err 5 .1f, linear_err 5 .1f, cloud_cover 3 int",
        when(_IS_FRAME, "rolling_shutter_flag 1 int"),
        "ue_time_flag 1 int",
        reserved("reserved", 5),
    ),
    "CSRLSB": layout(
        "n_rs_row_blocks 2 int, m_rs_column_blocks 2 int",
        repeat(
            "n_rs_row_blocks",
            repeat("m_rs_column_blocks", *(f"rs_dt_{corner} 12 +real" for corner in (1, 2, 3, 4))),
        ),
    ),
    # A polynomial of order n has n + 1 terms, but some software counts n.
    "CSWRPB": ExtensionLayout(_warping(extra_terms=1), _warping(extra_terms=0)),
}

DESS = {
    "CSATTB": DesLayout(
        SUBHEADER,
        layout(
            "qual_flag_att 1 int, interp_type_att 1 int",
            when(equals("interp_type_att", 2, 3), "interp_order_att 1 int"),
            "att_type 1 int, eci_ecf_att 1 int",
            _earth_orientation("eci_ecf_att"),
            "dt_att 13 .9f, date_att 8, t0_att 16",
            counted("num_att", 5, "q1 18 +.15f, q2 18 +.15f, q3 18 +.15f, q4 18 +.15f"),
            reserved("reserved", 9),
        ),
    ),
    "CSEPHB": DesLayout(
        SUBHEADER,
        layout(
            "qual_flag_eph 1 int, interp_type_eph 1 int",
            when(equals("interp_type_eph", 2), "interp_order_eph 1 int"),
            "ephem_flag 1 int, eci_ecf_ephem 1 int",
            _earth_orientation("eci_ecf_ephem"),
            "dt_ephem 13 .9f, date_ephem 8, t0_ephem 16",
            counted("num_ephem", 5, "ephem_x 12 +.2f, ephem_y 12 +.2f, ephem_z 12 +.2f"),
            reserved("reserved", 9),
        ),
    ),
    "CSSFAB": DesLayout(
        SUBHEADER,
        layout(
            "sensor_type 1, band_type 1, band_wavelength 11 .8f",
            counted("n_bands", 5, "band_index 5 int, irepband 2, isubcat 6"),
            "num_fl_pts 3 int, fl_interp 1 int, foc_length_date 8",
            repeat("num_fl_pts", "foc_length_time 15 .9f, foc_length 11 .8f"),
            "ppoff_x 10 +real, ppoff_y 10 +real, ppoff_z 10 +real, angoff_x 10 +real",
            "angoff_y 10 +real, angoff_z 10 +real",
            when(
                _IS_SCANNER,
                "smpl_num_first 12 +real, delta_smpl_pairs 11 real",
                counted(
                    "num_fa_pairs",
                    3,
                    "start_falign_x 11 +real, start_falign_y 11 +real, end_falign_x 11 +real",
                    "end_falign_y 11 +real",
                ),
            ),
            when(
                _IS_FRAME,
                _FRAME_ALIGNMENT,
                "telescope_optics_flag 1 int",
                when(equals("telescope_optics_flag", 1, 2), _TELESCOPE),
            ),
            reserved("reserved", 9),
        ),
    ),
}
