"""The commands and settings that the docs print, so that they are tested as printed."""

import re
import textwrap

from .host import CHECKOUT, expect


def block(heading: str, containing: str, page: str = "operations") -> str:
    """The one block of code under this heading that holds these words."""
    blocks = re.findall(r"```\w*\n(.*?) *```", _section(heading, page), re.DOTALL)
    return textwrap.dedent(_only(blocks, containing))


def phrase(heading: str, containing: str) -> str:
    """The like for code within a sentence."""
    prose = re.sub(r"```.*?```", "", _section(heading), flags=re.DOTALL)
    return _only(re.findall(r"`([^`]+)`", prose), containing)


def _section(heading: str, page: str = "operations") -> str:
    text = (CHECKOUT / f"docs/{page}.md").read_text()
    return text.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def _only(pieces: list[str], containing: str) -> str:
    found = {piece for piece in pieces if containing in piece}
    expect(len(found) == 1, f"the manual has {len(found)} pieces of code with {containing!r}")
    return found.pop()
