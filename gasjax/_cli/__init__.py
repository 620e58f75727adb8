"""The command: arguments in, text out."""

from gasjax._cli.dispatch import main

__all__ = ["main"]
