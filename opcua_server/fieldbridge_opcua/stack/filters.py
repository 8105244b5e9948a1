"""Event filters: which events a client wants, and which of their fields (Part 4, 7.7 and 7.22)."""

import operator
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any

from asyncua import ua

from fieldbridge_opcua.stack.events import CONDITION_ID, Event
from fieldbridge_opcua.stack.nodes import Attribute, Id
from fieldbridge_opcua.stack.space import AddressSpace
from fieldbridge_opcua.stack.values import NULL, Status, StatusError, status

_Operator = ua.FilterOperator
_BASE_EVENT = ua.NodeId(Id.BaseEventType)
_MAX_CLAUSES = 1000
_WILDCARDS = str.maketrans({"%": "*", "_": "?", "*": "[*]", "?": "[?]"})


def _like(value: str, pattern: str) -> bool:
    plain, *escaped = pattern.replace("[^", "[!").split("\\")
    glob = plain.translate(_WILDCARDS)
    glob += "".join(f"[{each[0]}]{each[1:].translate(_WILDCARDS)}" for each in escaped if each)
    return fnmatchcase(value, glob)


def _either(decisive: bool) -> Callable[[Any, Any], bool | None]:
    """And or Or, in a logic that has "unknown" as its third value."""
    return lambda *pair: decisive if decisive in pair else None if None in pair else not decisive


# The number of operands (None: two or more), and the result. A TypeError stands for "unknown".
_OPERATORS: dict[int, tuple[int | None, Callable[..., Any]]] = {
    _Operator.Equals: (2, lambda a, b: None if a is None or b is None else a == b),
    _Operator.IsNull: (1, lambda a: a is None),
    _Operator.GreaterThan: (2, operator.gt),
    _Operator.LessThan: (2, operator.lt),
    _Operator.GreaterThanOrEqual: (2, operator.ge),
    _Operator.LessThanOrEqual: (2, operator.le),
    _Operator.Like: (2, _like),
    _Operator.Not: (1, lambda a: not a if isinstance(a, bool) else None),
    _Operator.Between: (3, lambda a, low, high: low <= a <= high),
    _Operator.InList: (None, lambda a, *listed: a is not None and a in listed),
    _Operator.And: (2, _either(False)),
    _Operator.Or: (2, _either(True)),
    _Operator.BitwiseAnd: (2, operator.and_),
    _Operator.BitwiseOr: (2, operator.or_),
    _Operator.OfType: (1, operator.contains),
}


class FilterError(StatusError):
    def __init__(self, code: int, result: ua.EventFilterResult) -> None:
        super().__init__(code)
        self.result = result


class EventFilter:
    def __init__(self, space: AddressSpace, asked: Any) -> None:
        if not isinstance(asked, ua.EventFilter):
            raise StatusError(Status.BadFilterNotAllowed if asked else Status.BadEventFilterInvalid)
        self._space = space
        self._where = asked.WhereClause.Elements or []
        self._select = asked.SelectClauses or []
        operands = sum(len(element.FilterOperands or ()) for element in self._where)
        if max(len(self._select), operands) > _MAX_CLAUSES:
            raise StatusError(Status.BadEventFilterInvalid)
        selects = [self._check_field(clause) for clause in self._select]
        elements = [self._check_element(index) for index in range(len(self._where))]
        self.result = ua.EventFilterResult([status(code) for code in selects])
        self.result.WhereClauseResult.ElementResults = [
            ua.ContentFilterElementResult(status(code)) for code in elements
        ]
        if all(selects) or any(elements):
            unsupported = Status.BadFilterOperatorUnsupported in elements
            code = Status.BadMonitoredItemFilterUnsupported
            raise FilterError(code if unsupported else Status.BadEventFilterInvalid, self.result)

    def select(self, event: Event) -> list[ua.Variant]:
        types = self._space.lineage(event.fields["EventType"].Value)
        return [_field(event, types, clause) for clause in self._select]

    def passes(self, event: Event) -> bool:
        if not self._where:
            return True
        types = self._space.lineage(event.fields["EventType"].Value)
        results: dict[int, Any] = {}

        def value_of(operand: Any) -> Any:
            if isinstance(operand, ua.ElementOperand):
                return results[operand.Index]
            is_literal = isinstance(operand, ua.LiteralOperand)
            value = (operand.Value if is_literal else _field(event, types, operand)).Value
            return value.Text if isinstance(value, ua.LocalizedText) else value

        for index in reversed(range(len(self._where))):  # an element refers only to later ones
            element = self._where[index]
            operands = [value_of(each) for each in element.FilterOperands]
            if element.FilterOperator == _Operator.OfType:
                operands.insert(0, types)
            try:
                results[index] = _OPERATORS[element.FilterOperator][1](*operands)
            except (TypeError, AttributeError):
                results[index] = None
        return results[0] is True

    def _check_field(self, clause: ua.SimpleAttributeOperand) -> int:
        if clause.AttributeId not in (Attribute.Value, Attribute.NodeId):
            return int(Status.BadAttributeIdInvalid)
        event_type = clause.TypeDefinitionId
        if not event_type.is_null() and _BASE_EVENT not in self._space.lineage(event_type):
            return int(Status.BadTypeDefinitionInvalid)
        return int(Status.Good)

    def _check_element(self, index: int) -> int:
        element = self._where[index]
        if element.FilterOperator not in _OPERATORS:
            return int(Status.BadFilterOperatorUnsupported)
        count, operands = _OPERATORS[element.FilterOperator][0], element.FilterOperands or []
        if len(operands) != count if count else len(operands) < 2:
            return int(Status.BadFilterOperandCountMismatch)
        valid = all(
            index < operand.Index < len(self._where)
            if isinstance(operand, ua.ElementOperand)
            else isinstance(operand, ua.LiteralOperand | ua.SimpleAttributeOperand)
            for operand in operands
        )
        return int(Status.Good if valid else Status.BadFilterOperandInvalid)


def _field(event: Event, types: list[ua.NodeId], clause: ua.SimpleAttributeOperand) -> ua.Variant:
    if not clause.TypeDefinitionId.is_null() and clause.TypeDefinitionId not in types:
        return NULL
    path = "/".join(
        f"{name.NamespaceIndex}:{name.Name}" if name.NamespaceIndex else str(name.Name)
        for name in clause.BrowsePath or ()
    )
    wanted = Attribute.NodeId if path == CONDITION_ID else Attribute.Value
    return event.fields.get(path, NULL) if clause.AttributeId == wanted else NULL
