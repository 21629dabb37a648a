"""`fleetfuse run`: one worker in this process, or several in processes of their own."""

from fleetfuse.streams.runtime.settings import Settings


def run_worker(settings: Settings, until_idle: float | None = None) -> None:
    """Run a worker until SIGTERM or Ctrl-C, then commit and return.

    It tunes this process's allocator and garbage collector, and leaves them so. With `processes`
    above one, that many workers run as child processes instead.
    """
    # Imported late, so that a supervisor never loads numba.
    if settings.processes == 1:
        from fleetfuse.streams.service.run import run_here

        run_here(settings, until_idle)
    else:
        from fleetfuse.streams.service.supervisor import supervise

        supervise(settings, until_idle)
