"""What each board should be doing, and making it so."""
