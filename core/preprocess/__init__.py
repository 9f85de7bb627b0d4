"""What is fitted before any method: the sample, the registration and the conversion of values."""
