"""CMETAA: how a complex radar image was collected and formed."""

from nitfstream.format.extensions.notation import equals, layout, repeat, table, when


def _vector(name: str, width: int) -> str:
    return ", ".join(f"{name}{axis} {width} +real" for axis in "xyz")


_SAMPLES = table(
    "related_tres 2 int, additional_tres 120, rd_prc_no 12, if_process 4, rd_cen_freq 4, rd_mode 5",
    "rd_patch_no 4 int, cmplx_domain 5, cmplx_mag_remap_type 4, cmplx_lin_scale 7 real",
    "cmplx_avg_power 7 real, cmplx_linlog_tp 5 int, cmplx_phase_quant_flag 3",
    "cmplx_phase_quant_bit_depth 2 int, cmplx_size_1 2 int, cmplx_ic_1 2, cmplx_size_2 2 int",
    "cmplx_ic_2 2, cmplx_ic_bpp 5 real, cmplx_weight 3, cmplx_az_sll 2 int, cmplx_rng_sll 2 int",
    "cmplx_az_tay_nbar 2 int, cmplx_rng_tay_nbar 2 int, cmplx_weight_norm 3, cmplx_signal_plane 1",
)
_FORMATION = table(
    "if_dc_sf_row 6 int, if_dc_sf_col 6 int",
    repeat(4, "if_patch_row 6 int, if_patch_col 6 int"),
    "if_dc_is_row 8 int, if_dc_is_col 8 int, if_img_row_dc 8 int, if_img_col_dc 8 int",
    repeat(4, "if_tile_row 6 int, if_tile_col 6 int"),
    "if_rd 1, if_rgwlk 1, if_keystn 1, if_linsft 1, if_subpatch 1, if_geodist 1, if_rgfo 1",
    "if_beam_comp 1, if_rgres 8 real, if_azres 8 real, if_rss 8 real, if_azss 8 real",
    "if_rsr 8 real, if_azsr 8 real, if_rfft_samp 7 int, if_azfft_samp 7 int, if_rfft_tot 7 int",
    "if_azfft_tot 7 int, if_subp_row 6 int, if_subp_col 6 int, if_sub_rg 4 int, if_sub_az 4 int",
    "if_rffts 1, if_affts 1, if_range_data 7, if_incph 1",
    repeat(3, "if_sr_name 8, if_sr_amount 8 real"),
    repeat(3, "af_type 5"),
)
_POLARIZATION = table(
    "pol_tr 1, pol_re 1, pol_reference 40, pol 1, pol_reg 1, pol_iso_1 5 real, pol_bal 1",
    "pol_bal_mag 8 real, pol_bal_phs 8 real, pol_hcomp 1, pol_hcomp_basis 10",
    repeat(3, "pol_hcomp_coef 9 real"),
    "pol_afcomp 1, pol_spare_a 15, pol_spare_n 9",
)
_GEOMETRY = table(
    "cg_srac 11 real, cg_slant_confidence 7 real, cg_cross 11 real, cg_cross_confidence 7 real",
    "cg_caac 9 +real, cg_cone_confidence 6 real, cg_gpsac 8 real, cg_gpsac_confidence 6 real",
    "cg_squint 8 +real, cg_gaac 7 real, cg_gaac_confidence 6 real, cg_incident 7 real",
    "cg_slope 7 real, cg_tilt 8 +real, cg_ld 1, cg_north 8 real, cg_north_confidence 6 real",
    "cg_east 8 real, cg_rlos 8 real, cg_los_confidence 6 real, cg_layover 8 real, cg_shadow 8 real",
    "cg_opm 7 real, cg_model 5",
    _vector("cg_ampt_", 13),
    "cg_ap_conf_xy 6 .2f, cg_ap_conf_z 6 .2f",
    _vector("cg_apcen_", 13),
    "cg_aper_conf_xy 6 .2f, cg_aper_conf_z 6 .2f",
    _vector("cg_fpnuv_", 9),
    _vector("cg_idpnuv", 9),
    _vector("cg_scecn_", 13),
    "cg_sc_conf_xy 6 .2f, cg_sc_conf_z 6 .2f, cg_swwd 8 real",
    _vector("cg_snvel_", 10),
    _vector("cg_snacc_", 10),
    "cg_snatt_roll 8 +real, cg_snatt_pitch 8 +real, cg_snatt_yaw 8 +real",
    _vector("cg_gtp_", 9),
)
_CORNERS = table(
    "cg_map_type 4",
    when(
        equals("cg_map_type", "GEOD"),
        "cg_patch_latcen 11 +real, cg_patch_lngcen 12 +real, cg_patch_ltcorul 11 +real",
        "cg_patch_lgcorul 12 +real, cg_patch_ltcorur 11 +real, cg_patch_lgcorur 12 +real",
        "cg_patch_ltcorlr 11 +real, cg_patch_lgcorlr 12 +real, cg_patch_ltcorll 11 +real",
        "cg_patch_lngcoll 12 +real, cg_patch_lat_confidence 9 real",
        "cg_patch_long_confidence 9 real",
    ),
    when(
        equals("cg_map_type", "MGRS"),
        "cg_mgrs_cent 23, cg_mgrscorul 23, cg_mgrscorur 23, cg_mgrscorlr 23, cg_mgrcorll 23",
        "cg_mgrs_confidence 7 real, cg_mgrs_pad 11",
    ),
    when(lambda s: s["cg_map_type"] not in ("GEOD", "MGRS"), "cg_map_type_blank 133"),
    "cg_spare_a 144",
)
_WAVEFORM = table(
    "wf_srtfr 14 real, wf_endfr 14 real, wf_chrprt 10 real, wf_width 9 real, wf_cenfrq 13 real",
    "wf_bw 13 real, wf_prf 7 real, wf_pri 9 real, wf_cdp 7 real, wf_number_of_pulses 9 int",
)


def _xyz(name: str, form: str = "16 +.13f") -> str:
    return ", ".join(f"{name}_{axis} {form}" for axis in "xyz")


TRES = {
    "ASTORA": layout(
        "img_total_rows 6 int, img_total_cols 6 int, img_index_row 6 int, img_index_col 6 int",
        "geoid_offset 7 +.2f, alpha_0 16 +.13f, k_l 2 int, c_m 15 .5f, ac_roll 16 +.13f",
        "ac_pitch 16 +.13f, ac_yaw 16 +.13f, ac_track_heading 16 +.13f",
        # Spot mode. These are blank in a swath.
        _xyz("ap_origin", "13 +.3f"),
        _xyz("ap_dir"),
        "x_ap_start 12 +.5f, x_ap_end 12 +.5f, ss_row_shift 4 int, ss_col_shift 4 int",
        # Swath mode. These are blank in a spot.
        *map(_xyz, ("u_hat", "v_hat", "n_hat")),
        "eta_0 16 +.13f, sigma_sm 13 +.3f, sigma_sn 13 +.3f, s_off 10 +.4f, rn_offset 12 +.4f",
        "r_scl 16 .8f, r_nav 16 .8f, r_sc_exact 16 .9f",
        _xyz("c_sc", "16 +real"),
        *map(_xyz, ("k_hat", "l_hat")),
        "p_z 16 +real, theta_c 16 +.13f, alpha_sl 16 .14f, sigma_tc 16 .14f",
    ),
    "CMETAA": layout(
        _SAMPLES,
        _FORMATION,
        _POLARIZATION,
        "t_utc_yyyymmmdd 9, t_hhmmssutc 6, t_hhmmsslocal 6",
        _GEOMETRY,
        _CORNERS,
        "ca_calpa 7 real",
        _WAVEFORM,
        "vph_cond 1",
    ),
}
