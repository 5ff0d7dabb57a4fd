"""Runs the command line as ``python -m solarrestore``."""

from solarrestore._cli import main

if __name__ == "__main__":
    main()
