"""Gets the shutters where they are wanted, or safe."""
