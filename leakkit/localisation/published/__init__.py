"""The papers' methods, and the residuals and signatures that they share. See docs/methods/published-location.md."""
