"""Results as text."""

from gasjax._report.status import CAUSE_TEXT


def failures(solution):
    return ""


def plain(result):
    return f"{type(result).__name__}({result.status})"
