"""The fault campaign: many transactions in real time, a tenth of them faulted.

Exits with 1 if any value or verdict was wrong.
"""

import argparse
import asyncio
import logging
import random
import time
from collections.abc import Iterator
from itertools import product

from fieldbridge.faults import Outcome
from tests.support.mischief import FAULTS, LINES, torment

_SHARE = 0.1


def _faults(count: int, seed: int) -> Iterator[object]:
    chance = random.Random(seed)
    return (chance.choice(FAULTS) if chance.random() < _SHARE else None for _ in range(count))


async def campaign(transactions: int, seed: int) -> int:
    """Runs every kind of line at once, with and without echo, and with both write functions."""
    cases = list(product(LINES, [False, True], [0x06, 0x10]))
    each = -(-transactions // len(cases))
    started = time.monotonic()
    tallies = await asyncio.gather(
        *(
            torment(line, _faults(each, n), echo=echo, function=function, timeout=0.2, seed=n)
            for n, (line, echo, function) in enumerate(cases, seed * len(cases))
        )
    )

    def total(name: str) -> int:
        return sum(getattr(tally, name) for tally in tallies)

    rows = {
        "Transactions": total("transactions"),
        "Faulted": total("faults"),
        "Values shown as good": total("good_values"),
        **{
            f"Writes {outcome.replace('_', ' ')}": sum(tally.writes[outcome] for tally in tallies)
            for outcome in Outcome
        },
        "**Wrong values**": total("wrong_values"),
        "**False confirmations**": total("false_confirmations"),
        "**Writes that ran twice, or although refused or not sent**": total("false_denials"),
    }
    print(f"{len(cases)} lines, {len(FAULTS)} kinds of fault, {time.monotonic() - started:.0f} s\n")
    print("| | Count |\n| --- | --- |")
    for label, count in rows.items():
        print(f"| {label} | {count:,} |")
    return total("wrong_values") + total("false_confirmations") + total("false_denials")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transactions", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("fieldbridge").setLevel(logging.ERROR)
    raise SystemExit(bool(asyncio.run(campaign(arguments.transactions, arguments.seed))))


if __name__ == "__main__":
    main()
