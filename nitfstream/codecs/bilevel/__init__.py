"""C1 and M1: bi-level images in the fax coding of ITU-T T.4. A white run is 0, a black run 1."""
