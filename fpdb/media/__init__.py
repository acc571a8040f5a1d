"""Decoding and feature extraction: arrays in, arrays out. Media libraries load on first use."""
