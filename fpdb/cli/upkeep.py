"""`fpdb info`, `check`, `compact`, `backup`, `merge`, `export` and `import`."""

import click

from fpdb.cli import options
from fpdb.cli.databases import Location
from fpdb.cli.output import show_facts


@click.command("info", short_help="Show a database's kind, settings and size.")
@options.database
@options.style
def info_command(location: Location, style: str) -> None:
    """Show what DB holds, its settings and its size.

    \b
    Example:
      fpdb info music.fpdb
    """
    with location.read() as db:
        show_facts(style, db.info())
