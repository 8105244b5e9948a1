"""The chart of docs/performance.md: how long a round takes, as a multiple of the wire's limit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from xml.sax.saxutils import escape

_WIDTH, _LEFT, _RIGHT, _ROW = 760, 300, 700, 22


@dataclass(frozen=True, slots=True)
class Bar:
    label: str
    ratio: float
    is_ours: bool
    cuts_silence: bool


def draw(panels: Mapping[str, Sequence[Bar]]) -> str:
    """Its own white ground keeps it readable on a dark page."""
    longest = math.ceil(max((bar.ratio for bars in panels.values() for bar in bars), default=1))
    unit = (_RIGHT - _LEFT) / longest
    shapes = [
        _text(16, 28, "Time for a round, as a multiple of the wire's limit. Shorter is better.")
    ]
    y = 40
    for title, bars in panels.items():
        if not bars:
            continue
        shapes.append(_text(16, y + 22, title, 'font-weight="bold"'))
        top = y = y + 32
        for bar in bars:
            colour, length = "#1f6fb2" if bar.is_ours else "#a9b1ba", bar.ratio * unit
            note = ", with silences too short" if bar.cuts_silence else ""
            shapes += [
                _text(_LEFT - 10, y + 15, bar.label, 'text-anchor="end"'),
                f'<rect x="{_LEFT}" y="{y + 3}" width="{length:.1f}" height="16" fill="{colour}"/>',
                _text(_LEFT + max(length, unit) + 6, y + 15, f"{bar.ratio:.2f} ×{note}"),
            ]
            y += _ROW
        wire = _LEFT + unit
        shapes.append(
            f'<path d="M{wire:.1f} {top - 2}V{y + 2}" stroke="#222" stroke-dasharray="3 2"/>'
        )
        shapes.append(_text(wire, top - 6, "the wire", 'text-anchor="middle" font-size="11"'))
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{y + 16}" '
            f'viewBox="0 0 {_WIDTH} {y + 16}" font-family="sans-serif" font-size="12" fill="#222">',
            '<rect width="100%" height="100%" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _text(x: float, y: float, text: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" {attributes}>{escape(text)}</text>'
