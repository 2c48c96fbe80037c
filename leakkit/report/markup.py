"""HTML in which text stays text: whatever is not `Markup` is escaped."""

import html
from collections.abc import Iterable

from leakkit._text import visible


class Markup(str):
    """HTML that we made."""


def tag(name: str, /, *content: "str | Iterable[str]", **attributes: object) -> Markup:
    """An element. `class_` stands for class and `data_x` for data-x; an attribute that is None is left out."""
    pairs = [(key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items() if value is not None]
    given = "".join(f' {key}="{html.escape(str(value))}"' for key, value in pairs)
    return Markup(f"<{name}{given}>{joined(*content)}</{name}>")


def joined(*content: "str | Iterable[str]") -> Markup:
    parts = (part for one in content for part in ([one] if isinstance(one, str) else one))
    return Markup("".join(part if isinstance(part, Markup) else html.escape(visible(part)) for part in parts))
