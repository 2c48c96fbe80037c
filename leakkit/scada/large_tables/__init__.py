"""Tables that are too large to hold as text, and are therefore read a part at a time."""
