"""CSCSDB: the errors of a GLAS/GFM model. SPDCF is a correlation function, named by number."""

from nitfstream.format.extensions.glas import SUBHEADER
from nitfstream.format.extensions.layout import DesLayout
from nitfstream.format.extensions.notation import (
    Part,
    counted,
    equals,
    layout,
    repeat,
    reserved,
    table,
    triangle,
    when,
)
from nitfstream.format.fields.table import Item


def _flagged(flag: str, *parts: Part) -> tuple[Item, ...]:
    return table(f"{flag} 1 int", when(equals(flag, 1), *parts))


def _pairings(name: str) -> tuple[Item, ...]:
    sensors = counted(f"num_pairings_{name}", 2, f"{name}_spdcf_sensor 6")
    return _flagged(f"{name}_flag", counted(f"num_{name}", 2, f"{name}_spdcf 2 int", sensors))


def _timing(suffix: str, covariances: str, function: str) -> tuple[Item, ...]:
    terms = (f"{name} 21 +.14E" for name in covariances.split())
    return table(
        f"corr_ref_date_{suffix} 8, corr_ref_time_{suffix} 16", *terms, f"{function} 2 int"
    )


_POSTS = table(
    "post_start_date 8, post_start_time 15 .9f, post_dt 13 .9f, num_posts 3 int",
    "common_posts_cov 1 int",
    repeat(
        lambda s: 1 if s["common_posts_cov"] else s["num_posts"],
        repeat(triangle("num_adj_parm"), "errcov_c2 21 +.14E"),
    ),
    "post_interp 1 int",
    _pairings("post_pf"),
    _pairings("post_pl"),
    _flagged("post_sr_flag", "post_sr_spdcf 2 int, post_corr 1 int"),
)

_GROUP = table(
    "corr_ref_date 8, corr_ref_time 16",
    counted("num_adj_parm", 1, "adj_parm_id 1 int"),
    _flagged(
        "basic_sub_alloc",
        repeat(triangle("num_adj_parm"), "errcov_c1 21 +.14E"),
        _pairings("basic_pf"),
        _pairings("basic_pl"),
        _flagged("basic_sr_flag", "basic_sr_spdcf 2 int"),
    ),
    _flagged("post_sub_alloc", _POSTS),
)

_CALIBRATION = table(
    counted("num_sets_cal_ap", 2, "focal_length_cal 11 .8f"),
    counted(
        "ncal_cpg",
        2,
        "corr_ref_date_io 8, corr_ref_time_io 16",
        counted("n1_cal", 2, "cal_ap_id 2 int"),
        repeat("num_sets_cal_ap", repeat(triangle("n1_cal"), "errcov_c3 21 +.14E")),
        "cal_interp 1 int, spdcf_id_time 2 int, spdcf_id_fl 2 int",
    ),
)

_TIME_SYNCHRONIZATION = table(
    "num_ts_grp 1 int",
    when(equals("num_ts_grp", 1), _timing("ts", "tsrr tsrc tscc", "ts_spdcf")),
    when(
        equals("num_ts_grp", 2, 5),
        _timing("tsp", "ts_pos_cov", "ts_pos_spdcf"),
        _timing("tsa", "ts_att_cov", "ts_att_spdcf"),
    ),
    when(
        equals("num_ts_grp", 3),
        _timing(
            "ts",
            "ts_pos_cov ts_pos_att_cov ts_pos_fl_cov ts_att_cov ts_att_fl_cov ts_fl_cov",
            "ts_spdcf",
        ),
    ),
    when(
        equals("num_ts_grp", 4),
        _timing("tspa", "ts_pos_cov ts_pos_att_cov ts_att_cov", "ts_pa_spdcf"),
    ),
    when(equals("num_ts_grp", 4, 5), _timing("tsfl", "ts_fl_cov", "ts_fl_spdcf")),
)

_UNMODELED_ERROR = table(
    "line_dimension 3 int, sample_dimension 2 int",
    repeat(
        "line_dimension", repeat("sample_dimension", "urr 21 +.14E, urc 21 +.14E, ucc 21 +.14E")
    ),
    "line_spdcf 2 int, sample_spdcf 2 int",
)

_CONSTITUENT = table(
    "spdcf_fam 1 int, spdcf_weight 5 .3f",
    when(equals("spdcf_fam", 0), "fp_a 8 .6f, fp_alpha 8 .6f, fp_beta 9 .6f, fp_t 21 +.14E"),
    when(
        equals("spdcf_fam", 1), counted("num_segs", 2, "pl_max_cor 8 .6f, pl_tau_max_cor 21 +.14E")
    ),
    when(equals("spdcf_fam", 2), "dc_a 8 .6f, dc_t 21 +.14E, dc_p 21 +.14E"),
)

_DIRECT = table(
    "dc_type 1 int",
    when(
        equals("dc_type", 0),
        counted("num_para", 4, "adj 21 +.14E"),
        repeat(triangle("num_para"), "errcov_c4 21 +.14E"),
    ),
)

DESS = {
    "CSCSDB": DesLayout(
        SUBHEADER,
        layout(
            "cov_version_date 8",
            counted(
                "core_sets",
                1,
                "ref_frame_position 1 int, ref_frame_attitude 1 int",
                counted("num_groups", 1, _GROUP),
            ),
            _flagged("io_cal_ap", _CALIBRATION),
            _flagged("ts_cal_ap", _TIME_SYNCHRONIZATION),
            _flagged("ue_flag", _UNMODELED_ERROR),
            _flagged(
                "spdcf_flag",
                counted("num_spdcf", 2, "spdcf_id 2 int", counted("spdcf_p", 2, _CONSTITUENT)),
            ),
            _flagged("direct_covariance_flag", _DIRECT),
            reserved("reserved", 9),
        ),
    ),
}
