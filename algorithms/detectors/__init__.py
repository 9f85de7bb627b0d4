"""One wrapper a detector."""
