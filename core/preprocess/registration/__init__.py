"""Co-registration: measure the misalignment of two images by phase correlation, and resample the later one."""
