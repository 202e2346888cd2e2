"""One driver for each kind of board or servo bus."""
