"""The commit protocol: a partition's offsets, states and files advance together or not at all.

A checkpoint exists once put-if-absent has created it under the next sequence number. That is the
commit, and the fence: of two workers, one gets each number. `docs/guarantees.md` lists the steps.
"""

import secrets
from collections.abc import Callable, Iterable

from fleetfuse.schemas.envelope import DamageError, Draft, Saved, unseal
from fleetfuse.schemas.errors import FleetfuseError
from fleetfuse.streams.runtime import logs
from fleetfuse.streams.store import layout
from fleetfuse.streams.store.objects import Content, Store

RETAINED = 3  # checkpoints; all but the newest are there in case it is damaged
SUFFIX = ".checkpoint"


class FencedError(Exception):
    """Another worker has taken the partition."""


def draft_of(content: Saved | None) -> Draft:
    """A checkpoint's content as it is now, for `commit`."""
    return Draft("content", content)


def _sequence(name: str) -> int:
    return int(name.rpartition("/")[2][:12])


class CommitLog:
    """One partition's numbered checkpoints in the store."""

    def __init__(
        self, store: Store, partition: int, on_damage: Callable[[], None] = lambda: None
    ) -> None:
        self.partition = partition
        self.sequence = 0  # of our last checkpoint
        self._store = store
        self._folder = layout.partition_folder(partition)
        self._owner = secrets.token_hex(8)
        self._on_damage = on_damage
        self._staged: list[tuple[str, str]] = []  # for the next commit, each with its target

    def sequences(self) -> list[int]:
        names = self._store.names(f"{self._folder}/checkpoints")
        return [_sequence(name) for name in names if name.endswith(SUFFIX)]

    def is_current(self) -> bool:
        """Whether the newest checkpoint is still ours, so nobody has claimed the partition."""
        return self.sequences()[-1:] == [self.sequence]

    def newest(self) -> tuple[int, Saved]:
        """The highest sequence number, and the newest checkpoint that is whole."""
        while True:
            sequences = self.sequences()
            highest = sequences[-1] if sequences else 0
            # Anything older could be a zombie's, written into the gap that pruning left.
            for sequence in range(highest, highest - RETAINED, -1):
                if sequence == 0:
                    return highest, {"sequence": 0, "publish": [], "delete": [], "content": None}
                if checkpoint := self._read(sequence):
                    return highest, checkpoint
            if self.sequences() == sequences:
                raise FleetfuseError(
                    f"the last {RETAINED} checkpoints in {self._store.url(self._folder)} are all "
                    "damaged; restore them from a backup, or start a new store"
                )

    def claim(self, approve: Callable[[Saved | None, bool], None]) -> Saved | None:
        """Fence the partition's previous owner, and return the content of its checkpoint.

        `approve` sees that content before anything changes, and whether it is from an older
        checkpoint because the newest is damaged.
        """
        while True:
            highest, checkpoint = self.newest()
            stepped_back = checkpoint["sequence"] < highest
            if stepped_back and self.sequences()[-1] != highest:
                continue  # not damaged: pruned while we read
            approve(checkpoint["content"], stepped_back)
            retract = checkpoint.get("retract", [])
            if stepped_back:
                retract = [*retract, *range(checkpoint["sequence"] + 1, highest + 1)]
            self.sequence = highest
            try:
                self._advance(draft_of(checkpoint["content"]), checkpoint | {"retract": retract})
            except FencedError:
                continue
            content: Saved | None = checkpoint["content"]
            return content

    def stage(self, files: Iterable[tuple[str, Content]]) -> None:
        """Write files of the next commit. Nobody sees them unless that follows."""
        prefix = f"{self._folder}/staged/{self.sequence + 1:012d}-{self._owner}"
        for target, data in files:
            self._store.put(staged := f"{prefix}-{len(self._staged)}.staged", data)
            self._staged.append((staged, target))

    def commit(
        self, content: Saved | Draft, files: Iterable[tuple[str, Content]], delete: list[str]
    ) -> None:
        """Raises `FencedError`, with nothing published, if the partition is no longer ours."""
        self.stage(files)
        publish, self._staged = self._staged, []
        draft = content if isinstance(content, Draft) else draft_of(content)
        self._advance(draft, {"publish": publish, "delete": delete, "retract": []})

    def _name(self, sequence: int) -> str:
        return f"{self._folder}/checkpoints/{sequence:012d}{SUFFIX}"

    def _read(self, sequence: int) -> Saved | None:
        name = self._name(sequence)
        if (sealed := self._store.get(name)) is None:
            return None
        try:
            checkpoint: Saved = unseal(sealed, self._store.url(name))
        except DamageError as damage:
            logs.error("checkpoint_damaged", detail=str(damage))
            self._on_damage()
            return None
        return checkpoint

    def _advance(self, content: Draft, checkpoint: Saved) -> None:
        sequence = self.sequence + 1
        checkpoint = {**checkpoint, "sequence": sequence, "owner": self._owner}
        checkpoint.pop("content", None)
        if not self._store.create(self._name(sequence), content.seal(checkpoint)):
            raise FencedError
        # The number may have been free only because it was pruned long ago.
        sequences = self.sequences()
        if sequences[-1] != sequence:
            raise FencedError
        self.sequence = sequence

        kept = {staged for staged, _ in checkpoint["publish"]}
        for name in self._store.names(f"{self._folder}/staged"):
            if name not in kept and _sequence(name) <= sequence:
                self._store.delete(name)
        if checkpoint["retract"]:
            self._retract(set(checkpoint["retract"]))
        for staged, target in checkpoint["publish"]:
            self._store.move(staged, target)
        for name in checkpoint["delete"]:
            self._store.delete(name)
        for old in sequences:
            if old <= sequence - RETAINED:
                self._store.delete(self._name(old))

    def _retract(self, sequences: set[int]) -> None:
        """Remove what damaged checkpoints published. Replaying Kafka writes it again."""
        for folder in layout.COMMITTED_FOLDERS:
            for name in self._store.names(folder):
                commit = layout.commit_of(name)
                if commit and commit[0] == self.partition and commit[1] in sequences:
                    logs.info("file_retracted", name=name)
                    self._store.delete(name)
