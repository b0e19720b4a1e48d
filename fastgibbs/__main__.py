"""`python -m fastgibbs` is the command `fastgibbs`."""

from fastgibbs.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
