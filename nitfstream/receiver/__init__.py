"""The ingest service: a store of incoming files, and the servers in front of it."""
