"""Packets (15444-1 annex B): which there are, how long each is, and a tile made of some of them.

A packet holds one quality layer of one precinct, which is an area of one resolution of one
component. Leaving packets out is how a tile is decoded smaller, coarser or only in part.
"""
