"""Distributions, and the designs that draw scenarios from them."""
