"""Sources and sinks that can stall or break: HTTP, TCP, fsspec and growing files."""
