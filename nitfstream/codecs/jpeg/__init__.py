"""JPEG as 188-198A profiles it: C3 and M3, the lossless C5 and M5, and the downsampled I1."""
