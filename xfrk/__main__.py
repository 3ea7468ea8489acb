"""`python -m xfrk` runs the command."""

from xfrk.cli import main

if __name__ == "__main__":
    main()
