"""Spectral bands and their illumination. EXISTENCE_MASK says which fields are present."""

from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.extensions.notation import (
    Condition,
    bit,
    counted,
    equals,
    given,
    layout,
    repeat,
    sized,
    table,
    when,
)
from nitfstream.format.fields.table import Item

_BAND = table(
    when(bit(28), "bandid 50"),
    when(bit(27), "bad_band 1 int"),
    when(bit(26), "niirs 3 .1f"),
    when(bit(25), "focal_len 5 int"),
    when(bit(24), "cwave 7 real"),
    when(bit(23), "fwhm 7 real"),
    when(bit(22), "fwhm_unc 7 real"),
    when(bit(21), "nom_wave 7 real"),
    when(bit(20), "nom_wave_unc 7 real"),
    when(bit(19), "lbound 7 real, ubound 7 real"),
    when(bit(18), "band_scale_factor 4 float, band_additive_factor 4 float"),
    when(bit(17), "start_time 16"),
    when(bit(16), "int_time 6 real"),
    when(bit(15), "caldrk 6 real, calibration_sensitivity 5 real"),
    when(bit(14), "band_row_gsd 7 real"),
    when(bit(13), "row_gsd_unc 7 real"),
    when(bit(14), "band_row_gsd_unit 1, band_col_gsd 7 real"),
    when(bit(13), "col_gsd_unc 7 real"),
    when(bit(14), "band_col_gsd_unit 1"),
    when(bit(12), "bknoise 5 real, scnnoise 5 real"),
    when(bit(11), "spt_resp_function_row 7 real"),
    when(bit(10), "spt_resp_unc_row 7 real"),
    when(bit(11), "band_spt_resp_unit_row 1, spt_resp_function_col 7 real"),
    when(bit(10), "spt_resp_unc_col 7 real"),
    when(bit(11), "band_spt_resp_unit_col 1"),
    when(bit(9), "data_fld_3 16 bytes"),
    when(bit(8), "data_fld_4 24 bytes"),
    when(bit(7), "data_fld_5 32 bytes"),
    when(bit(6), "data_fld_6 48 bytes"),
)


def _auxiliary(form: str, prefix: str) -> tuple[Item, ...]:
    return table(
        when(equals(form, "I"), f"{prefix}apn 10 int"),
        when(equals(form, "R"), f"{prefix}apr 4 float"),
        when(equals(form, "A"), f"{prefix}apa 20"),
    )


def _bands(has_wavelength_unit: Condition) -> tuple[Item, ...]:
    return table(
        "count 5 int, radiometric_quantity 24, radiometric_quantity_unit 1, scale_factor 4 float",
        "additive_factor 4 float, row_gsd 7 real, row_gsd_unit 1, col_gsd 7 real, col_gsd_unit 1",
        "spt_resp_row 7 real, spt_resp_unit_row 1, spt_resp_col 7 real, spt_resp_unit_col 1",
        "data_fld_1 48 bytes, existence_mask 4 uint",
        when(bit(31), "radiometric_adjustment_surface 24, atmospheric_adjustment_altitude 4 float"),
        when(bit(30), "diameter 7 .2f"),
        when(bit(29), "data_fld_2 32 bytes"),
        when(has_wavelength_unit, "wave_length_unit 1"),
        when(bit(*range(6, 29)), repeat("count", _BAND)),
        when(
            bit(0),
            "num_aux_b 2 int, num_aux_c 2 int",
            repeat("num_aux_b", "bapf 1, ubap 7", repeat("count", _auxiliary("bapf", "band_"))),
            repeat("num_aux_c", "capf 1, ucap 7", _auxiliary("capf", "")),
        ),
    )


_BAND_ILLUMINATION = table(
    when(bit(12), "sun_illum_method 1, sun_illum 16 .10E"),
    when(bit(11), "moon_illum_method 1, moon_illum 16 .10E"),
    when(bit(10), "tot_sunmoon_illum 16 .10E"),
    when(bit(9), repeat("num_others", "other_illum_method 1, other_illum 16 .10E")),
    when(bit(8), "art_illum_method 1, art_illum_min 16 .10E, art_illum_max 16 .10E"),
)

_ILLUMINATION = table(
    "datetime 14, target_lat 10 +.6f, target_lon 11 +.6f, target_hgt 14 +.7E",
    when(bit(22), "sun_azimuth 5 .1f, sun_elev 5 +.1f"),
    when(bit(21), "moon_azimuth 5 .1f, moon_elev 5 +.1f"),
    when(bit(20), "moon_phase_angle 6 +.1f"),
    when(bit(19), "moon_illum_percent 3 int"),
    when(bit(18), repeat("num_others", "other_azimuth 5 .1f, other_elev 5 +.1f")),
    when(bit(17), "sensor_azimuth 5 .1f, sensor_elev 5 +.1f"),
    when(bit(16), "cats_angle 5 .1f"),
    when(bit(15), "sun_glint_lat 10 +.6f, sun_glint_lon 11 +.6f"),
    when(bit(14), "catm_angle 5 .1f"),
    when(bit(13), "moon_glint_lat 10 +.6f, moon_glint_lon 11 +.6f"),
    when(bit(10), "sol_lun_dist_adjust 7 .5f"),
    when(bit(8, 9, 10, 11, 12), repeat("num_bands", _BAND_ILLUMINATION)),
)

_ORIGINAL_BAND = table(
    "orig_band_number 5 int, irepband_orig 2, isubcat_orig 8, ifc_orig 1, imflt_orig 3",
    "nluts_orig 1 int",
    when(
        given("nluts_orig"), "nelut_orig 5 int", repeat("nluts_orig", "lutd_orig nelut_orig bytes")
    ),
)

_CURRENT_BAND = table(
    "curr_band_number 5 int",
    sized("semantic_size", 4, "semantic_meaning"),
    "num_orig_bands 5 int, mapping_type 15",
    repeat(
        "num_orig_bands",
        "orig_bnd_num 5 int",
        when(equals("mapping_type", "WEIGHTED"), "weight 21 +.14E"),
    ),
    when(
        lambda s: s["num_orig_bands"] and s["mapping_type"] == "FORMULAIC",
        sized("formula_size", 3, "formula"),
    ),
)

TRES = {
    "BANDSA": layout(
        "row_spacing 7 real, row_spacing_units 1, col_spacing 7 real, col_spacing_units 1",
        "focal_length 6 .2f",
        counted(
            "bandcount",
            4,
            "bandpeak 5 real, bandlbound 5 real, bandubound 5 real, bandwidth 5 real",
            "bandcaldrk 6 real, bandcalinc 5 real, bandresp 5 real, bandasd 5 real, bandgsd 5 real",
        ),
    ),
    # Any wavelength brings its unit with it, though some software expects it only with CWAVE.
    "BANDSB": ExtensionLayout(_bands(bit(*range(19, 25))), _bands(bit(24))),
    "ILLUMB": layout(
        "num_bands 4 int, band_unit 40",
        repeat("num_bands", "lbound 16 .10E, ubound 16 .10E"),
        counted("num_others", 2, "other_name 40"),
        counted("num_coms", 1, "comment 80"),
        "geo_datum 80, geo_datum_code 4, ellipsoid_name 80, ellipsoid_code 3",
        "vertical_datum_ref 80, vertical_ref_code 4, existence_mask 3 uint",
        when(bit(23), "rad_quantity 40, radq_unit 40"),
        counted("num_illum_sets", 3, _ILLUMINATION),
    ),
    "BCHIPA": layout(
        "sde_uuid 36, num_insts 5 int, instance 5 int, include_a 1",
        when(
            equals("include_a", "Y"),
            "tot_orig_bands 5 int, tot_curr_bands 5 int",
            counted("num_bwp_is", 3, "bwp_is 3 int"),
            counted("num_rlvnt_sde", 3, "sde_name 32, sde_status 1"),
        ),
        "include_b 1",
        when(equals("include_b", "Y"), counted("num_original_bands", 5, _ORIGINAL_BAND)),
        "include_c 1",
        when(equals("include_c", "Y"), counted("num_curr_bands", 5, _CURRENT_BAND)),
    ),
    "ILLUMA": layout("xml_content * utf-8"),
}
