"""Opening what `fuse`, `send` and `report` are given: folders of input, or device logs."""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

from fleetfuse.schemas.errors import Warn
from fleetfuse.schemas.folders import Inputs
from fleetfuse.schemas.logs.conversion import Conversion
from fleetfuse.schemas.logs.hints import Hints
from fleetfuse.schemas.logs.readers.files import log_files
from fleetfuse.schemas.tables import INPUTS, Samples

NATIVE = {f"{name}.parquet" for name in INPUTS}


def solve_baselines(signals: Samples) -> Samples:
    """For `Conversion`. Few logs need it, and the others are spared importing the compiler."""
    from fleetfuse.fusion.model.settings import FilterSettings
    from fleetfuse.fusion.vehicle.baselines import fixed_positions
    from fleetfuse.streams.local.warmup import warm_up_carrier

    warm_up_carrier([FilterSettings(coupling="carrier")])
    return fixed_positions(signals)


def _is_native(path: Path) -> bool:
    """Whether it is a folder of input. Other files may be there, unless they hold its fixes."""
    if not path.is_dir():
        return path.name.lower() in NATIVE
    names = {file.name.lower() for file in path.iterdir()}
    has_receiver_log = any(
        name.endswith((".nmea", ".ubx", ".obs")) or name.startswith("gnss.") for name in names
    )
    return "gnss.parquet" in names or (bool(names & NATIVE) and not has_receiver_log)


def open_any(paths: Sequence[Path], warn: Warn, tables: Sequence[str] = (*INPUTS,)) -> Inputs:
    """Open folders or logs. A log that names no vehicle gets its folder's name as the id."""
    if all(map(_is_native, paths)):
        return Inputs(paths, warn, tables)
    drives = [[path] for path in paths if path.is_dir() and not _is_native(path)]
    drives += [files] if (files := [path for path in paths if not path.is_dir()]) else []
    folders = [path for path in paths if path.is_dir() and _is_native(path)]
    scratch = Path(tempfile.mkdtemp(prefix="fleetfuse-"))
    try:
        for number, logs in enumerate(drives):
            name = log_files(logs)[0].resolve().parent.name or "vehicle"
            folders.append(scratch / str(number) / name)
            Conversion(Hints(), lambda _: None, warn, solve_baselines).run(logs, folders[-1])
        inputs = Inputs(folders, warn, tables)
    except BaseException:
        shutil.rmtree(scratch)
        raise
    inputs.originals += [file for logs in drives for file in log_files(logs)]
    weakref.finalize(inputs, shutil.rmtree, scratch, ignore_errors=True)
    return inputs
