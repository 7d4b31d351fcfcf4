"""The parts of a page that needs no other file. Every function escapes the text it is given."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

# Colours that stay apart under the common kinds of colour blindness.
AGENT, REFERENCE, LOOK, GOAL = "#d55e00", "#0072b2", "#1a1a1a", "#009e73"
WATER, SOLID = "#e8f3fa", "#8a96a0"
_MANY = (LOOK, SOLID, "#e69f00", REFERENCE, GOAL, "#cc79a7", "#56b4e9", "#882255", "#999933")

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; font-size: 1.2rem }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem 1.4rem .2rem 0; border-bottom: 1px solid #e2e2e2 }
figure { margin: 1rem 0 }
figcaption { color: #555; font-size: .9rem }
img, svg { width: 100%; height: auto; max-height: 44rem; object-fit: contain }
.good, .bad { padding: .6rem 1rem; border-left: 5px solid #009e73; background: #eaf7f2 }
.bad { border-color: #d55e00; background: #fdf0e7 }
.controls { display: flex; gap: 1rem; align-items: center }
.controls input { flex: 1 }
"""


def document(title: str, parts: Sequence[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>'
        f"</head><body><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def verdict(text: str, good: bool) -> str:
    return f'<p class="{"good" if good else "bad"}">{escape(text)}</p>'


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    ]
    return '<div class="table"><table>' + "\n".join(lines) + "</table></div>"


def new_figure(height: float) -> Figure:
    return Figure(figsize=(9.5, height), layout="constrained")


def line_style(method: str, number: int) -> dict[str, Any]:
    """For the method at that place among many. Ours stands out."""
    if method == "tom":
        return {"color": AGENT, "linewidth": 2.2, "zorder": 3}
    return {"color": _MANY[number % len(_MANY)], "linewidth": 1.0}


def png(figure: Figure) -> bytes:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    return image.getvalue()


def picture(figure: Figure, caption: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(png(figure)).decode()
    return captioned(f'<img src="{source}" alt="{escape(caption)}">', caption)


def captioned(markup: str, caption: str) -> str:
    return f"<figure>{markup}<figcaption>{escape(caption)}</figcaption></figure>"
