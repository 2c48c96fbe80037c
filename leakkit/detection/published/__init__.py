"""The methods of Jahanpour's thesis. See docs/methods/published-detection.md."""
