"""A Quix Streams job that counts each vehicle's messages and writes their samples to Parquet.

It has Quix's defaults: RocksDB with a changelog, at-least-once, and a checkpoint every 5 s. Quix's
own Protobuf deserializer makes a Python number of each value, and its file sink writes a row for
each message. So the job has fleetfuse's decoder and Parquet options, in a `BatchingSink`.
"""

import sys
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from quixstreams import Application, State
from quixstreams.sinks import BatchingSink, SinkBatch

from fleetfuse.schemas import parquet, protobuf
from fleetfuse.schemas.tables import INPUTS, Table


class ParquetSink(BatchingSink):
    """One file for each partition and checkpoint."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self._table, self.written = table, 0

    def write(self, batch: SinkBatch) -> None:
        messages = [protobuf.decode(self._table, item.value) for item in batch]
        sizes = [len(message["time_us"]) for message in messages]
        ids = pa.array([item.key.decode() for item in batch]).dictionary_encode()
        columns = {
            "vehicle_id": ids.take(np.repeat(np.arange(len(sizes)), sizes)),
            "time": np.concatenate([message["time_us"] for message in messages]),
        }
        for name in self._table.fields[1:]:
            nulls = np.full(max(sizes), np.nan, self._table.dtype[name])
            parts = zip(messages, sizes, strict=True)
            columns[name] = np.concatenate([m[name] if name in m else nulls[:n] for m, n in parts])
        rows, path = pa.table(columns), f"{batch.topic}-{batch.partition}-{self.written}.parquet"
        pq.write_table(rows, path, **parquet.options(rows.schema))
        self.written += len(messages)


def run(address: str, group: str, messages: int, topics: list[str]) -> float:
    """CPU-seconds for each message, from the first one. Files go into the working folder."""
    app = Application(address, consumer_group=group, auto_offset_reset="earliest")
    began, counted, sinks = 0.0, 0, []

    def count(_: bytes, state: State) -> None:
        nonlocal began, counted
        state.set("messages", state.get("messages", 0) + 1)
        counted += 1
        if counted == 1:
            began = time.process_time()
        if counted == messages:
            app.stop()

    for name in topics:
        sinks.append(ParquetSink(INPUTS[name.rpartition(".")[2]]))
        stream = app.dataframe(app.topic(name, value_deserializer="bytes"))
        stream.update(count, stateful=True).sink(sinks[-1])
    app.run()
    if (written := sum(sink.written for sink in sinks)) != messages:
        raise RuntimeError(f"the job wrote {written} of {messages} messages")
    return (time.process_time() - began) / messages


if __name__ == "__main__":
    address, group, messages, *topics = sys.argv[1:]
    print(run(address, group, int(messages), topics))
