"""Airborne support data: the aircraft, the mission, radar geometry and targets.

The A editions changed size over the years, so some have more than one table.
"""

from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.extensions.notation import counted, layout, table
from nitfstream.format.fields.table import Item

_AIMIDB = table(
    "acquisition_date 14, mission_no 4, mission_identification 10, flight_no 2, op_num 3 int",
    "current_segment 2, repro_num 2 int, replay 3, reserved_1 1, start_tile_column 3 int",
    "start_tile_row 5 int, end_segment 2, end_tile_column 3 int, end_tile_row 5 int, country 2",
    "reserved_2 4, location 11, reserved_3 13",
)
_PATCH_EXTENT = table(
    "pat_no 4 int, last_pat_flag 1 int, lnstrt 7 int, lnstop 7 int, azl 5 int, nvl 5 int",
    "fvl 3 int, npixel 5 int, fvpix 5 int, frame 3 int",
)
_PATCH = table(
    _PATCH_EXTENT,
    "utc 8 .2f, shead 7 .3f, gravity 7 .4f, ins_v_nc 5 signed, ins_v_ec 5 signed",
    "ins_v_dc 5 signed, offlat 8 +.4f, offlong 8 +.4f, track 3 int, gsweep 6 .2f, shear 8 .6f",
)
_REFERENCE_POINT = table(
    "of_pc_r 7 +.1f, of_pc_a 7 +.1f, cosgrz 7 .5f, rgccrp 7 int, rlmap 1, ccrp_row 5 int",
    "ccrp_col 5 int",
)


def _unit_vectors(range_width: int, width: int) -> tuple[Item, ...]:
    """Range, azimuth and altitude, each as north, east and down components."""
    widths = {"r": range_width, "az": width, "al": width}
    return table(*(f"c_{axis}_{to}c {widths[axis]} +real" for axis in widths for to in "ned"))


def _aimida(date: int, column: int) -> tuple[Item, ...]:
    return table(
        f"mission_date {date}, mission_no 4, flight_no 2, op_num 3 int, start_segment 2",
        f"repro_num 2 int, replay 3, reserved_1 1, start_column {column} int, start_row 5 int",
        f"end_segment 2, end_column {column} int, end_row 5 int, country 2, reserved_2 4",
        f"location 11, time 5, creation_date {date}",
    )


TRES = {
    "ACFTA": ExtensionLayout(
        table(
            "ac_msn_id 10, ac_tail_no 10, sensor_id 10, scene_source 1 int, scnum 6 int, pdate 8",
            "imhostno 6 int, imreqid 5 int, mplan 3 int, entloc 21, entalt 6 signed, exitloc 21",
            "exitalt 6 signed, tmap 7 .3f, row_spacing 7 real, col_spacing 7 real, senserial 6 int",
            "abswver 7, patch_tot 4 int, mti_tot 3 int",
        ),
        table(
            "ac_msn_id 10, sctype 1, scnum 4 int, sensor_id 3, patch_tot 4 int, mti_tot 3 int",
            "pdate 7, imhostno 3 int, imreqid 5 int, scene_source 1 int, mplan 2 int, entloc 21",
            "entalt 6 signed, exitloc 21, exitalt 6 signed, tmap 7 .3f, rcs 3 int",
            "row_spacing 7 real, col_spacing 7 real, senserial 4 int, abswver 7",
        ),
    ),
    "ACFTB": layout(
        "ac_msn_id 20, ac_tail_no 10, ac_to 12, sensor_id_type 4, sensor_id 6, scene_source 1 int",
        "scnum 6 int, pdate 8, imhostno 6 int, imreqid 5 int, mplan 3 int, entloc 25, loc_accy 6",
        "entelv 6 signed, elv_unit 1, exitloc 25, exitelv 6 signed, tmap 7 .3f, row_spacing 7 real",
        "row_spacing_units 1, col_spacing 7 real, col_spacing_units 1, focal_length 6 .2f",
        "senserial 6 int, abswver 7, cal_date 8, patch_tot 4 int, mti_tot 3 int",
    ),
    "AIMIDA": ExtensionLayout(_aimida(date=8, column=3), _aimida(date=7, column=2), _AIMIDB),
    "AIMIDB": layout(_AIMIDB),
    "EXOPTA": layout(
        "angle_to_north 3 int, mean_gsd 5 .1f, reserved_1 1, dynamic_range 5 int, reserved_2 7",
        "obl_ang 5 .2f, roll_ang 6 +.2f, prime_id 12, prime_be 15, reserved_3 5, n_sec 3 int",
        "reserved_4 2, reserved_5 7, n_seg 3 int, max_lp_seg 6 int, reserved_6 12, sun_el 5 +.1f",
        "sun_az 5 .1f",
    ),
    "EXPLTA": layout(
        "angle_to_north 3 int, squint_angle 3 signed, mode 3, reserved_1 16, graze_ang 2 int",
        "slope_ang 2 int, polar 2, nsamp 5 int, reserved_2 1, seq_num 1, prime_id 12, prime_be 15",
        "reserved_3 1, n_sec 2 int, ipr 2 int, reserved_4 2, reserved_5 2, reserved_6 5",
        "reserved_7 8",
    ),
    "EXPLTB": layout(
        "angle_to_north 7 .3f, angle_to_north_accy 6 .3f, squint_angle 7 +.3f",
        "squint_angle_accy 6 .3f, mode 3, reserved_1 16, graze_ang 5 .2f, graze_ang_accy 5 .2f",
        "slope_ang 5 .2f, polar 2, nsamp 5 int, reserved_2 1, seq_num 1, prime_id 12, prime_be 15",
        "reserved_3 1, n_sec 2 int, ipr 2 int",
    ),
    "MENSRA": ExtensionLayout(
        table(
            "acft_loc 21, acft_alt 6 signed, ccrp_loc 21, ccrp_alt 6 signed",
            _REFERENCE_POINT,
            _unit_vectors(9, 9),
        ),
        table(
            "ccrp_loc 21, ccrp_alt 6 signed",
            _REFERENCE_POINT,
            "acft_loc 21, acft_alt 5 int",
            _unit_vectors(7, 7),
        ),
    ),
    "MENSRB": layout(
        "acft_loc 25, acft_loc_accy 6 .2f, acft_alt 6 int, rp_loc 25, rp_loc_accy 6 .2f",
        "rp_elv 6 signed, of_pc_r 7 +.1f, of_pc_a 7 +.1f, cosgrz 7 .5f, rgcrp 7 int, rlmap 1",
        "rp_row 5 int, rp_col 5 int",
        _unit_vectors(10, 9),
        "total_tiles_cols 3 int, total_tiles_rows 5 int",
    ),
    "MSTGTA": layout(
        "tgt_num 5 int, tgt_id 12, tgt_be 15, tgt_pri 3 int, tgt_req 12, tgt_ltiov 12",
        "tgt_type 1 int, tgt_coll 1 int, tgt_cat 5 int, tgt_utc 7, tgt_elev 6 signed",
        "tgt_elev_unit 1, tgt_loc 21",
    ),
    "MTIRPB": layout(
        "mti_dp 2 int, mti_packet_id 3 int, patch_no 4 int, wamti_frame_no 5 int",
        "wamti_bar_no 1 int, datime 14, acft_loc 21, acft_alt 6 int, acft_alt_unit 1",
        "acft_heading 3 int, mti_lr 1, squint_angle 6 +.2f, cosgrz 7 .5f",
        counted(
            "no_valid_targets",
            3,
            "tgt_loc 23, tgt_loc_accy 6 .2f, tgt_vel_r 4 signed, tgt_speed 3 int",
            "tgt_heading 3 int, tgt_amplitude 2 int, tgt_cat 1",
        ),
    ),
    "PATCHA": ExtensionLayout(
        _PATCH, table(_PATCH_EXTENT, "gmt 8 .2f, shead 7 .3f, gsweep 6 .2f, shear 8 .6f")
    ),
    "PATCHB": layout(_PATCH, "batch_no 6 int"),
    "SECTGA": layout("sec_id 12, sec_be 15, reserved_1 1"),
}
