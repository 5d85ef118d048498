"""JPEG 2000: C8 and M8 (ISO 15444-1), and the High-Throughput CD and MD (ISO 15444-15).

One codestream holds the image, and its tiles are blocks. OpenJPEG and OpenJPH take and give whole
codestreams only. So each tile is read as a codestream of its own, and written by lifting it out
of one.
"""
