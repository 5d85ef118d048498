"""Computer Graphics Metafiles as NITF profiles them (MIL-STD-2301A): elements, then shapes."""
