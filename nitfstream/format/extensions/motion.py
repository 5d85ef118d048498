"""Motion imagery (MIE4NITF): cameras, time intervals, and when each frame was taken."""

from nitfstream.format.extensions.notation import counted, layout, repeat

_PERIOD = "start_timestamp 24, end_timestamp 24"

TRES = {
    "CAMSDA": layout(
        "num_camera_sets 3 int, num_camera_sets_in_tre 3 int, first_camera_set_in_tre 3 int",
        repeat(
            "num_camera_sets_in_tre",
            counted(
                "num_cameras_in_set",
                3,
                "camera_id 36, camera_desc 80, layer_id 36, idlvl 3 int, ialvl 3 int, iloc 10",
                "nrows 8 int, ncols 8 int",
            ),
        ),
    ),
    "FREESA": layout("stuffing * bytes"),
    "MICIDA": layout(
        "miis_core_id_version 2 int",
        counted(
            "num_camera_ids_in_tre",
            3,
            "camera_id 36, core_id_length 3 int, camera_core_id core_id_length",
        ),
    ),
    "MIMCSA": layout(
        "layer_id 36, nominal_frame_rate 13 .7E, min_frame_rate 13 .7E, max_frame_rate 13 .7E",
        "t_rset 2 int, mi_req_decoder 2, mi_req_profile 36, mi_req_level 6",
    ),
    "MTIMFA": layout(
        "layer_id 36, camera_set_index 3 int, time_interval_index 6 int",
        counted(
            "num_cameras_defined",
            3,
            "camera_id 36",
            counted("num_temp_blocks", 3, _PERIOD, "image_seg_index 3 int"),
        ),
    ),
    "MTIMSA": layout(
        "image_seg_index 3 int, geocoords_static 2 int, layer_id 36, camera_set_index 3 int",
        "camera_id 36, time_interval_index 6 int, temp_block_index 3 int",
        "nominal_frame_rate 13 .7E, reference_frame_num 9 int, base_timestamp 24",
        "dt_multiplier 8 uint, dt_size 1 uint, number_frames 4 uint, number_dt 4 uint",
        repeat("number_dt", "dt dt_size uint"),
    ),
    "TMINTA": layout(counted("num_time_int", 4, "time_interval_index 6 int", _PERIOD)),
}
