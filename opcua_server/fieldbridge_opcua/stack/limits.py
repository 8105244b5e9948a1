"""What one client, or all together, may ask for. docs/opcua.md lists them for users."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    connections: int = 200
    sessions: int = 100
    operator_sessions: int = 10
    """Of `sessions`, how many are kept for operators who log in."""
    subscriptions: int = 2_000
    subscriptions_per_session: int = 200
    items: int = 500_000
    items_per_session: int = 200_000
    operations: int = 50_000
    """Nodes or items in one request."""
    commands: int = 1_000
    """Writes, method calls or history reads in one request."""
    message_bytes: int = 16 * 2**20
    message_bytes_before_login: int = 2**17
    publish_requests: int = 250
    continuation_points: int = 1_000
    references: int = 10_000
    """In the answer for one node; the rest follows with BrowseNext."""
    history_values: int = 10_000
    """In the answer to one request; the rest follows with a continuation point."""
    long_requests: int = 1_000
    """History reads and requests of many operations that one session has under way."""
    queued_values: int = 10_000
    queued_events: int = 20_000
    unacknowledged_messages: int = 100

    login_seconds: float = 60
    """How long a connection may stay without an active session."""
    session_seconds: tuple[float, float] = (2, 300)
    token_seconds: tuple[float, float] = (1, 3600)
    publishing_seconds: tuple[float, float] = (0.01, 240)
    keep_alive_seconds: float = 60
    lifetime_seconds: float = 600


def clamp(value: float, low: float, high: float) -> float:
    """NaN, which a client can send, becomes `low`."""
    return min(value, high) if value >= low else low
