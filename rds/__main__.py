"""``python -m rds`` is the ``rds`` command."""

from rds.cli import main

if __name__ == "__main__":
    main(prog_name="rds")
