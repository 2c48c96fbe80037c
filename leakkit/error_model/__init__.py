"""Which errors there are, their sizes and their fit, and the signatures of leaks."""
