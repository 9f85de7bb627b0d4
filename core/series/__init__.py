"""Change over many dates: each pixel's usual year, and the breaks from it."""
