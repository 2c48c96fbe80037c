"""Every stored format: its schema, version and migrations, and the fingerprint of a network. See docs/storage.md."""
