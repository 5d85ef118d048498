"""C4 and M4: vector quantization (MIL-STD-188-199)."""
