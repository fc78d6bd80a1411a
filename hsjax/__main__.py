"""`python -m hsjax`."""

from hsjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
