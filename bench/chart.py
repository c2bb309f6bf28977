"""A bar chart in SVG, on a logarithmic scale."""
from __future__ import annotations

import math

LEFT, WIDTH, ROW, TOP = 220, 420, 28, 44


def bar_chart(title: str, bars: list[tuple[str, float, bool]]) -> str:
    """Each bar is a label, a value, and whether to highlight it."""
    low = math.floor(math.log10(min(bar[1] for bar in bars)))
    high = math.ceil(math.log10(max(bar[1] for bar in bars)))
    bottom = TOP + ROW * len(bars)

    def x(value: float) -> int:
        return round(LEFT + WIDTH * (math.log10(value) - low) / (high - low))

    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + WIDTH + 70}"'
             f' height="{bottom + 30}" font-family="sans-serif" font-size="13">',
             '<rect width="100%" height="100%" fill="white"/>',
             f'<text x="12" y="24" font-weight="bold">{title} (logarithmic scale)</text>']
    for tick in (10**power for power in range(low, high + 1)):
        parts.append(f'<path d="M{x(tick)} {TOP - 4}V{bottom}" stroke="#ddd"/><text x="{x(tick)}"'
                     f' y="{bottom + 18}" text-anchor="middle" fill="#666">{tick:,}</text>')
    for index, (label, value, highlighted) in enumerate(sorted(bars, key=lambda bar: -bar[1])):
        y = TOP + ROW * index
        parts.append(f'<text x="{LEFT - 8}" y="{y + 15}" text-anchor="end">{label}</text>'
                     f'<rect x="{LEFT}" y="{y}" width="{x(value) - LEFT}" height="20"'
                     f' fill="{"#336791" if highlighted else "#aaa"}"/>'
                     f'<text x="{x(value) + 6}" y="{y + 15}">{value:,.0f}</text>')
    return "\n".join([*parts, "</svg>\n"])
