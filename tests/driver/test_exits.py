"""A loop that keeps returning early is called less often, and then traced again."""

from accelplug.driver.exits import Exits


def test_long_calls_cost_nothing():
    exits = Exits(8)
    assert [exits.note(500, 900, at_check=k % 2) for k in range(4)] == [1, 0, 1, 0]
    assert not exits.call_for_a_path


def test_useless_calls_grow_rare_until_one_is_useful():
    exits = Exits(8)
    waits = [exits.note(0, 900, False) for _ in range(12)]
    assert waits == [1, 1, 1, 2, 2, 2, 2, 5, 5, 5, 5, 10]
    assert exits.note(900, 900, False) == 0
    assert not exits.call_for_a_path


def test_short_calls_ask_for_a_path_and_then_for_a_new_trace():
    exits, asked = Exits(8), []
    for call in range(1, 100):
        exits.note(9, 900, False)
        if exits.call_for_a_path:
            asked.append((call, exits.no_path_added()))
    assert asked[:3] == [(4, False), (8, False), (16, True)]
