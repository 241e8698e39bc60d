"""Layered trellis codes: the scan reads each direction's top bits, and a second stage the whole code."""
