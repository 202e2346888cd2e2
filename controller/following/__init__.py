"""What is known of each user who may move, and what to do about it (docs/following.md). It does no I/O."""
