"""From the data field of a VQ image to pixels."""
