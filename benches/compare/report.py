"""Results as Markdown tables and an SVG chart."""

from memory import MIB, Footprint
from speed import Result

Results = dict[str, dict[str, Result]]

PANEL_WIDTH, PANEL_HEIGHT, BAR_WIDTH, ROW_HEIGHT, COLUMNS = 300, 132, 160, 22, 3


def table(heads: list[str], rows: list[list[str]], labels: int) -> str:
    """The columns after the first `labels` hold figures."""
    rule = "|" + "---|" * labels + "--:|" * (len(heads) - labels)
    lines = [f"| {' | '.join(row)} |" for row in [heads, *rows]]
    return "\n".join([lines[0], rule, *lines[1:]])


def rounded(rate: float) -> str:
    return f"{float(f'{rate:.3g}'):,.0f}"


def speed_table(results: Results) -> str:
    rows = [
        [
            "" if place else title,
            name,
            rounded(result.rate),
            f"{rounded(result.slowest)} to {rounded(result.fastest)}",
            f"{result.p99_ms:.1f}",
            f"{result.memory / MIB:.0f}",
        ]
        for title, by_server in results.items()
        for place, (name, result) in enumerate(by_server.items())
    ]
    return table(["Case", "Server", "Requests for each CPU-second", "Range", "p99, ms", "Memory, MiB"], rows, 2)


def memory_table(footprints: list[Footprint]) -> str:
    rows = [
        [each.layer, f"{each.tiles:,}", *(f"{size / MIB:.0f}" for size in [each.resident, each.peak, each.bound])]
        for each in footprints
    ]
    return table(["Tile size", "Tiles held", "Resident, MiB", "Peak so far, MiB", "Bound, MiB"], rows, 1)


def chart(results: Results) -> str:
    """One panel for each case, on a scale of its own."""
    width, height = COLUMNS * PANEL_WIDTH + 16, -(-len(results) // COLUMNS) * PANEL_HEIGHT + 44
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}">',
        "<style>text { font: 13px sans-serif; fill: #1f2328 } .title { font-weight: bold }</style>",
        f'<rect width="{width}" height="{height}" fill="#fff"/>',
        '<text x="16" y="26">Requests for each CPU-second. More is better, and each panel has its own scale.</text>',
    ]
    for index, (title, by_server) in enumerate(results.items()):
        left, top = 16 + index % COLUMNS * PANEL_WIDTH, 62 + index // COLUMNS * PANEL_HEIGHT
        parts.append(f'<text x="{left}" y="{top}" class="title">{title}</text>')
        best = max(result.rate for result in by_server.values())
        for row, (name, result) in enumerate(by_server.items(), 1):
            y, length = top + row * ROW_HEIGHT, BAR_WIDTH * result.rate / best
            colour = "#0969da" if name == "Tilefleet" else "#afb8c1"
            parts += [
                f'<text x="{left}" y="{y}">{name}</text>',
                f'<rect x="{left + 72}" y="{y - 13}" width="{length:.1f}" height="16" fill="{colour}"/>',
                f'<text x="{left + 77 + length:.1f}" y="{y}">{rounded(result.rate)}</text>',
            ]
    return "\n".join([*parts, "</svg>\n"])
