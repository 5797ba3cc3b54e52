"""Circuits with exact first derivatives under torch, and the layer built on them."""
