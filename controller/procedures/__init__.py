"""Work that has the rig to itself: scanning it, making it safe, sweeping and sounding."""
