"""Other processes that call a running Control: the radio, and `lcxctl safe`."""
