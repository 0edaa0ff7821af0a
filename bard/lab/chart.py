"""Bar charts as SVG text, for the lab's and the benchmarks' figures."""

from collections.abc import Sequence
from html import escape

_WIDTH, _LABELS, _VALUES, _ROW, _TOP = 760, 250, 70, 20, 44


def bar_chart(title: str, bars: Sequence[tuple[str, float]]) -> str:
    """Draw one labelled bar in each row, from a zero line that leaves room for negative values."""
    values = [0, *(value for _, value in bars)]
    scale = (_WIDTH - _LABELS - _VALUES) / ((max(values) - min(values)) or 1)
    zero, height = _LABELS - min(values) * scale, _TOP + _ROW * len(bars) + 12
    shapes = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" '
        'font-family="sans-serif" font-size="12" fill="#222">',
        f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>',
        f'<text x="12" y="24" font-size="15" font-weight="bold">{escape(title)}</text>',
    ]
    for row, (label, value) in enumerate(bars):
        y, left = _TOP + row * _ROW, zero + min(0, value) * scale
        shapes += [
            f'<text x="{_LABELS - 8}" y="{y + 12}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{left:.1f}" y="{y}" width="{max(1, abs(value) * scale):.1f}" height="15" '
            f'fill="{"#b5543c" if value < 0 else "#3c78b5"}"/>',
            f'<text x="{zero + max(0, value) * scale + 6:.1f}" y="{y + 12}">{value:.3g}</text>',
        ]
    shapes.append(f'<path d="M{zero:.1f} {_TOP - 4}V{height - 10}" stroke="#222"/>')
    return "\n".join([*shapes, "</svg>\n"])
