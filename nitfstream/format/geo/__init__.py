"""Where an image lies on the Earth."""
