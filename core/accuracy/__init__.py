"""What is done with a finished map: its accuracy, its patches and its kinds of change."""
