"""Large operations, which are decoded in steps."""

import gc
import sys

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import from_binary, struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import asking
from fieldbridge_opcua.stack.values import Status, StatusError
from fieldbridge_opcua.stack.wire.decoding import Received

LARGE = asking.item(asking.SERVER, wish=asking.event_filter(400, 150))


def decoded_in_steps(body, kind, between=lambda: None, needs=lambda _: None):
    steps = body.decode_in_steps(kind, needs)
    try:
        while True:
            next(steps)
            between()
    except StopIteration as end:
        return end.value


def array(kind, elements, most):
    repeated = st.tuples(st.lists(elements, max_size=3), st.integers(1, most))
    lists = st.none() | repeated.map(lambda pair: pair[0] * pair[1])
    return lists.map(lambda value: ua.Variant(value, kind, is_array=True))


VARIANTS = st.recursive(
    array(ua.VariantType.Int32, st.integers(0, 9), 300)
    | array(ua.VariantType.String, st.text("ab", max_size=3), 150)
    | array(ua.VariantType.ExtensionObject, st.builds(asking.event_filter, st.integers(0, 9)), 9),
    lambda inner: array(ua.VariantType.Variant, inner, 3),
    max_leaves=4,
)


@given(st.lists(VARIANTS, max_size=3))
def test_steps_give_what_asyncua_gives_in_one_go(arguments):
    sent = struct_to_binary(ua.CallMethodRequest(InputArguments=arguments))
    body = Received(sent + b"rest")
    try:
        decoded = decoded_in_steps(body, ua.CallMethodRequest)
    except StatusError as error:
        assert (error.code, len(sent) > 10_000) == (Status.BadEncodingLimitsExceeded, True)
    else:
        assert decoded == from_binary(ua.CallMethodRequest, Buffer(sent))
        assert len(body) == len(b"rest")


def test_no_step_reads_much_and_little_is_read_twice():
    class Counting(bytes):
        def __getitem__(self, part):
            reads[-1] += 1
            return super().__getitem__(part)

    reads, memory = [0], []
    body = Received(Counting(struct_to_binary(LARGE)))
    decoded_in_steps(body, type(LARGE), lambda: reads.append(0), memory.append)
    assert max(reads) < 2100
    assert 5000 < sum(reads) < 11_000
    assert (len(memory), memory) == (len(reads), sorted(memory))


def test_variants_nest_as_deep_as_the_standard_asks():
    body = Received(b"\x98\1\0\0\0" * 100 + b"\0")
    decoded_in_steps(body, ua.Variant)
    assert not len(body)


def test_a_header_must_fit_into_one_step():
    header = ua.RequestHeader(AdditionalHeader=asking.event_filter(400))
    with pytest.raises(StatusError) as refusal:
        Received(struct_to_binary(header)).decode(ua.RequestHeader)
    assert refusal.value.code == Status.BadEncodingLimitsExceeded


def test_a_large_operation_is_kept_from_the_search_and_still_freed():
    def check():
        assert len(gc.get_objects()) - searched < 500

    body = Received(struct_to_binary(LARGE))
    decoded_in_steps(body.copy(), type(LARGE))  # asyncua makes its decoders once
    gc.collect()
    searched, blocks = len(gc.get_objects()), sys.getallocatedblocks()
    decoded = decoded_in_steps(body, type(LARGE), check)
    check()
    assert struct_to_binary(decoded) == struct_to_binary(LARGE)
    assert sys.getallocatedblocks() - blocks > 3000
    del decoded
    assert sys.getallocatedblocks() - blocks < 1500
