"""Monte Carlo runs, in chunks that can be shared out and resumed."""
