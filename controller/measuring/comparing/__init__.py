"""Measures what each way of setting the shutters gains over leaving them all open (docs/comparing.md)."""
