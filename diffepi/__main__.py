"""`python -m diffepi`."""

from .cli.app import main

main()
