"""What the published methods share: the readings less the model, and what a leak would add to them."""
