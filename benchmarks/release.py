"""The earlier release that today's worker is compared with, taken from the repository's history."""

import subprocess
import sys
import tempfile
from pathlib import Path

from fleetfuse.fusion.jit.cache import user_cache

COMMIT = "0a1a826"
CHECKOUT = Path(__file__).resolve().parents[1]


def _extract(folder: Path) -> None:
    archive = subprocess.run(
        ["git", "-C", CHECKOUT, "archive", COMMIT], capture_output=True, check=False
    )
    if archive.returncode:
        raise SystemExit(
            f"{CHECKOUT} has no commit {COMMIT} to compare with; use a clone with the whole "
            f"history (git fetch --unshallow). git said: {archive.stderr.decode().strip()}"
        )
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        (partial := Path(scratch, COMMIT)).mkdir()
        subprocess.run(["tar", "-x", "-C", partial], input=archive.stdout, check=True)
        partial.rename(folder)


def command() -> list[str]:
    """Its `fleetfuse`, run with this environment's libraries."""
    if not (folder := user_cache("benchmarks") / COMMIT).is_dir():
        _extract(folder)
    path = f"import sys; sys.path.insert(0, {str(folder)!r})"
    return [sys.executable, "-c", f"{path}; from streams.cli import main; main()"]
