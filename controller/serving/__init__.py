"""Turns plans into grants, and records them."""
