"""Finding a codestream's tiles in a stream, and decoding them."""
