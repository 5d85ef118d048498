"""Drivers that connect the sans-I/O cores to sources, sinks, consumers and worker threads."""
