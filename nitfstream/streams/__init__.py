"""Drivers that connect the sans-I/O cores to sources, sinks and worker threads."""
