"""What needs a map canvas: the panel that corrects a change map. It is never imported without a window."""
