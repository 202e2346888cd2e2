"""From channels to a frame of dwells: positions, order, guards and feed gains. It does no I/O."""
