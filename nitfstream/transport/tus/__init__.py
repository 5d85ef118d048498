"""Uploads over HTTP: tus 1.0 where the server offers it, and else one PUT."""
