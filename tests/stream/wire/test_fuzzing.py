import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from taskmix.simulation.world import World
from tests.stream.wire.fuzzing import SEEDS, check
from tests.stream.working import as_json, as_msgpack

models = st.sampled_from([None, World(2, 2).model(), World(2, 2, spread=0.5).model()])
encoders = st.sampled_from([as_json, as_msgpack])
splices = st.lists(st.tuples(st.integers(0, 300), st.integers(0, 2), st.binary(max_size=2)), max_size=3)


@settings(max_examples=150)
@given(st.sampled_from(SEEDS), splices, models)
def test_a_damaged_message_gets_an_answer_or_a_dead_letter(value, changes, model):
    for place, removed, inserted in changes:
        place %= len(value)
        value = value[:place] + inserted + value[place + removed :]
    check(value, model)


@given(st.lists(st.tuples(st.floats(), st.floats(), st.floats()), max_size=5), encoders, models)
def test_any_numbers_get_an_answer_or_a_dead_letter(rows, encode, model):
    x = [row[:2] for row in rows]
    answers = check(encode({"task_id": "a", "x": x, "y": [row[2] for row in rows], "query": x[::-1]}), model)
    if not np.isfinite(rows).all():
        assert answers == 0
    elif rows and np.abs(rows).max() < 1e9:
        assert answers == 1


@given(models)
def test_every_sound_task_of_the_undamaged_messages_is_answered(model):
    assert [check(seed, model) for seed in SEEDS[:-1]] == [1] * 6
    assert check(SEEDS[-1], model) > 0
