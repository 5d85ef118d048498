"""Raster Product Format (CADRG, CIB). The names are descriptive; offsets count from byte 0."""

from nitfstream.format.extensions.layout import ExtensionLayout
from nitfstream.format.extensions.notation import layout, provided, repeat, table

_ATTRIBUTE_SECTION = table(
    "attribute_count 2 uint, areal_coverage_count 2 uint, attribute_table_offset 4 uint",
    "attribute_record_length 2 uint",
    provided(lambda s: (s["attribute_table_offset"], s["attribute_record_length"]) == (0, 8)),
    repeat(
        "attribute_count",
        "attribute_id 2 uint, parameter_id 1 uint, areal_coverage_number 1 uint",
        "attribute_offset 4 uint",
    ),
    "attribute_data * bytes",
)

TRES = {
    # Only RPFIMG says which components are here. In most frames the attributes come first.
    "RPFDES": ExtensionLayout(_ATTRIBUTE_SECTION, table("components * bytes")),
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
