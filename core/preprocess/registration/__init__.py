"""Co-registration: measure the shift between two dates by phase correlation, and resample the later one."""
