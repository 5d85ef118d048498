"""The sans-I/O writer: calls in, bytes and patches out."""
