"""`python -m leakkit`."""

from leakkit.cli import main

if __name__ == "__main__":
    main()
