"""QR codes for a terminal. They set both colours, so they scan on dark and light themes alike."""

import segno

QUIET_ZONE = 4  # modules, as the standard asks; a narrow terminal gets fewer
# From the 256 colours, because themes redefine the first 16.
BLACK_ON_WHITE, BLACK, WHITE = "\x1b[38;5;16;48;5;231m", "\x1b[48;5;16m", "\x1b[48;5;231m"
RESET = "\x1b[0m"
HALF_BLOCKS = " ▄▀█"  # by the dark modules: 2 for the upper one, and 1 for the lower


def draw(text: str, columns: int, unicode: bool) -> str | None:
    """None if it does not fit. Without `unicode` a module is two coloured spaces."""
    code = segno.make_qr(text, error="L")
    border = min(QUIET_ZONE, (columns // (1 if unicode else 2) - len(code.matrix)) // 2)
    if border < 1:
        return None
    rows = [list(row) for row in code.matrix_iter(border=border)]
    if not unicode:
        lines = ["".join(f"{BLACK if dark else WHITE}  " for dark in row) for row in rows]
    else:
        rows.append([0] * len(rows))  # their number is odd
        lines = [
            BLACK_ON_WHITE + "".join(HALF_BLOCKS[2 * a + b] for a, b in zip(*pair, strict=True))
            for pair in zip(rows[::2], rows[1::2], strict=True)
        ]
    return "\n".join(line + RESET for line in lines)
