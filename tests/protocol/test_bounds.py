from anyk.node.protocol.bounds import Recent


def test_recent_keeps_the_latest_keys_and_at_most_twice_as_many():
    recent = Recent(10, 600)
    for key in range(95):
        recent.add(key, 0)
        kept = [each for each in range(95) if each in recent]
        assert kept[-10:] == list(range(key + 1))[-10:]
        assert len(kept) <= 20


def test_recent_keeps_a_key_for_its_time_and_then_lets_go():
    recent = Recent(1000, 10)
    for now in range(100):
        recent.add(now, now)
        assert all(key in recent for key in range(max(0, now - 10), now + 1))
        assert now - 21 not in recent
