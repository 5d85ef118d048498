"""Bytes in and out: files, pipes, TCP, TLS, HTTP and object stores. Nothing here knows NITF."""
