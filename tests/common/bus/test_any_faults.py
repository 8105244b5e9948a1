import asyncio

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.support.mischief import FAULTS, LINES, torment
from tests.support.virtual_time import virtual_time


# Shrinking would take many minutes, and the lists are short enough to read as they are.
@settings(max_examples=150, phases=[Phase.generate])
@given(
    line=st.sampled_from(LINES),
    faults=st.lists(st.none() | st.sampled_from(FAULTS), min_size=10, max_size=60),
    echo=st.booleans(),
    function=st.sampled_from([0x06, 0x10]),
    devices=st.integers(1, 3),
    seed=st.integers(0, 1000),
)
def test_no_sequence_of_faults_gives_a_wrong_value_or_verdict(line, faults, **choices):
    async def run():
        with virtual_time():
            return await torment(line, faults + [None] * 20, **choices)

    tally = asyncio.run(run())
    assert (tally.wrong_values, tally.false_confirmations, tally.false_denials) == (0, 0, 0)
    assert tally.good_values, "the line never recovered"
