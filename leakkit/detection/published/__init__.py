"""The methods of Jahanpour's thesis. See docs/papers-detection.md."""
