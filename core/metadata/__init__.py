"""What was not stated of an image, guessed from its names and values: one module a question."""
