"""The public networks and the cases with known answers, which lie beside the checkout."""

import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("GASJAX_DATA", Path(__file__).resolve().parents[2] / "shared"))


def shared(*parts):
    """A path under the data folder. Skips the test where it is absent, or fails it in CI."""
    path = SHARED.joinpath(*parts)
    if not path.exists():
        in_ci = os.environ.get("CI", "").lower() in ("true", "1")
        stop = pytest.fail if in_ci else pytest.skip
        stop(f"{'/'.join(parts)} is not in the data folder; set GASJAX_DATA to where it lies")
    return path
