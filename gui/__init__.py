"""The panels that correct a change map and plot a pixel's time series. They need a canvas, so never load headless."""
