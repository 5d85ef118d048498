"""C3 and M3: JPEG as 188-198A profiles it."""
