"""`diffepi read` and `diffepi data fetch`."""

from typing import TYPE_CHECKING

import typer

from diffepi.cli.options import print_csv, reads_cases

if TYPE_CHECKING:
    from diffepi.data.panel import Panel

public_data = typer.Typer(no_args_is_help=True, help="The public case, mobility and weather files.")


@reads_cases
def read(panel: "Panel") -> None:
    """Print a file of cases as it was understood: region,date,new_cases,cumulative_cases."""
    print_csv(panel.to_frame())
