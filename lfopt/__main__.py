"""`python -m lfopt` is the `lfopt` command."""

from lfopt.cli import main

if __name__ == "__main__":
    main()
