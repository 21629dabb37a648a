"""Run with `N ...`, this is `fleetfuse ...`, but dies just before step N of its first commit."""

import os
import sys
import threading

from fleetfuse.streams.cli import main
from fleetfuse.streams.store.commit_log import CommitLog
from fleetfuse.streams.store.objects import Store

STATUS = 77


def sabotage(steps_left):
    committing = threading.local()

    def step(name):
        nonlocal steps_left
        steps_left -= 1
        if steps_left == 0:
            print(f"crashed before {name}", flush=True)
            os._exit(STATUS)

    def counted(operation):
        def count(*arguments, **options):
            if hasattr(committing, "now"):
                step(operation.__name__)
            return operation(*arguments, **options)

        return count

    def commit(*arguments, whole=CommitLog.commit):
        committing.now = True
        whole(*arguments)
        nonlocal steps_left
        steps_left = 1
        step("telling Kafka")

    for name in ("put", "create", "names", "move", "delete"):
        setattr(Store, name, counted(getattr(Store, name)))
    CommitLog.commit = commit


if __name__ == "__main__":
    sabotage(int(sys.argv.pop(1)))
    main()
