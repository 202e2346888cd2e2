"""Dwells and grants, and the record of them."""
