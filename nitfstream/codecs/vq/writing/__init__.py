"""From pixels to a codebook and the codes that index it."""
