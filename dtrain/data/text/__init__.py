"""Bytes, encodings, and how numbers and words are spelt."""
