"""From what was heard to what it means for the request."""

from fieldbridge.bus.calls import Result
from fieldbridge.bus.line import Heard
from fieldbridge.config import Transport
from fieldbridge.faults import Fault, Kind
from fieldbridge.profile import Profile
from fieldbridge.protocol.exceptions import interpret, leaves_open
from fieldbridge.protocol.exchange import Refusal, Reply
from fieldbridge.protocol.requests import Request, Write

_SILENCE = Fault(Kind.NO_RESPONSE, "the device does not answer")
_GARBLED = Fault(Kind.GARBLED, "the answer is damaged, or does not fit the request")


def judge(heard: Heard, request: Request, profile: Profile | None, transport: Transport) -> Result:
    match = heard.match
    if isinstance(match.answer, Reply):
        return Result(match.answer.data)
    is_write = isinstance(request, Write)
    if isinstance(match.answer, Refusal):
        table = None
        if profile:
            table = profile.write_exceptions if is_write else profile.read_exceptions
        fault = interpret(match.answer.code, table, transport)
        return Result(fault=fault, unsettled=leaves_open(fault, table))
    if heard.lost:
        return Result(fault=Fault(Kind.LINE_DOWN, heard.lost), unsettled=True)
    if match.garbled or (match.in_doubt and not is_write):
        return Result(fault=_GARBLED, unsettled=True)
    return Result(fault=_SILENCE, unsettled=True, echo_or_answer=match.in_doubt)
