"""Steady roots, and their implicit derivatives."""
