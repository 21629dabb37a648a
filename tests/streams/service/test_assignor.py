from types import SimpleNamespace

from aiokafka.coordinator.assignors.range import RangePartitionAssignor
from hypothesis import given
from hypothesis import strategies as st

from fleetfuse.streams.service.assignor import StickyAssignor, share

CLAIMS = st.dictionaries(st.text("abcde", max_size=2), st.sets(st.integers(-1, 20)), min_size=1)


@given(st.integers(1, 16), CLAIMS)
def test_every_partition_has_one_owner_and_shares_are_even_whatever_is_claimed(count, held):
    shares = share(count, held).values()

    assert sorted(number for numbers in shares for number in numbers) == list(range(count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@given(st.integers(1, 32), st.integers(1, 9))
def test_a_worker_that_joins_or_leaves_moves_only_its_own_share(count, workers):
    before = share(count, {str(name): [] for name in range(workers)})
    joined = share(count, before | {"new": []})
    left = share(count, {name: held for name, held in joined.items() if name != "0"})

    assert all(set(joined[name]) <= set(before[name]) for name in before)
    assert all(set(left[name]) >= set(joined[name]) for name in left)


def test_a_group_may_mix_it_with_the_range_assignor_whichever_leads():
    sticky, topics = StickyAssignor(lambda: [2], lambda: 3), ["gnss", "imu"]
    cluster = SimpleNamespace(partitions_for_topic=lambda _: {0, 1, 2})
    members = {"new": sticky.metadata(topics), "old": RangePartitionAssignor.metadata(topics)}

    assert sticky.name == RangePartitionAssignor.name
    for leader in (sticky, RangePartitionAssignor):
        told = leader.assign(cluster, members)
        sticky.on_assignment(told["new"])
        new, old = (dict(told[name].assignment) for name in members)
        assert (new["imu"], old["imu"]) == (new["gnss"], old["gnss"])
        assert sorted(new["imu"] + old["imu"]) == [0, 1, 2]
        assert not sticky.is_outdated()
