"""`python -m diffepi`."""

from diffepi.cli.app import main

main()
