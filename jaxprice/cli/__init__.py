"""The `jaxprice` command. Each subcommand parses, calls the library and prints."""

from jaxprice.cli.app import main

__all__ = ["main"]
