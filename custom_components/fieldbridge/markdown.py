"""Dialogs render Markdown, and the text that we put into them must stay text."""

import re
from collections.abc import Iterable


def literal(text: object) -> str:
    return re.sub(r"[\\`*_\[\]<>&#|~]", r"\\\g<0>", " ".join(str(text).split()))


def bullets(lines: Iterable[object]) -> str:
    return "\n".join(f"- {literal(line)}" for line in lines)
