"""`python -m stochdg` is the `stochdg` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
