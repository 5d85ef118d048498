"""Finding JPEG blocks in a stream, and decoding them."""
