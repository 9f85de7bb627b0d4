"""What needs a map canvas: the panels that correct a map and plot a pixel's series. Never imported headless."""
