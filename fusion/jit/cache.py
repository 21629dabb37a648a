"""Where this user's compiled code and fetched tools are kept."""

import atexit
import contextlib
import os
import shutil
import tempfile
from pathlib import Path


def user_cache(name: str) -> Path:
    """The usual folder or, if that is read-only, a private one: what is in it gets executed."""
    shared = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("FLEETFUSE_CACHE_DIR") or Path(shared, "fleetfuse"), name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        private = Path(tempfile.mkdtemp(prefix="fleetfuse-"))
        atexit.register(shutil.rmtree, private, ignore_errors=True)
        with contextlib.suppress(OSError):  # an image's code, compiled when it was built
            shutil.copytree(folder, private, dirs_exist_ok=True)
        return private
    return folder
