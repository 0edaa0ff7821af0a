"""`python -m bard`."""

from bard.cli.main import main

main()
