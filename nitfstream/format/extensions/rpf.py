"""Raster Product Format (CADRG, CIB). The names are descriptive; offsets count from byte 0."""

from nitfstream.format.extensions.notation import layout, repeat

TRES = {
    "RPFHDR": layout(
        "endian 1 uint, header_length 2 uint, file_name 12, update_flag 1 uint, standard_number 15",
        "standard_date 8, classification 1, country 2, release 2, location_offset 4 uint",
    ),
    "RPFIMG": layout(
        "section_length 2 uint, table_offset 4 uint, record_count 2 uint, record_length 2 uint",
        "aggregate_length 4 uint",
        repeat(
            "record_count", "component_id 2 uint, component_length 4 uint, component_offset 4 uint"
        ),
        "components * bytes",
    ),
}
