"""Field tables for everything in a file but its pixels. Each table both reads and writes."""
