"""Keep the password of a database URL out of everything that is shown."""

from __future__ import annotations

import re

_AFTER_USER = re.compile(r"""://[^:/\s"']*+:((?:[^\n"']|["'](?![\s,;])){1,2000})@""")
_IN_QUERY = re.compile(
    r"""(?i)(?:[?&;]|%3B|connect=)(?:\w*password|passwd|pwd|\w*secret|\w*token)(?:=|%3D)(\{[^}\n"]*\}|[^&;\n"']*)"""
)


def masked(text: str) -> str:
    """The text with an x for each character of a password, so that positions stay as they are."""
    if "://" not in text:
        return text
    for pattern in (_AFTER_USER, _IN_QUERY):
        text = pattern.sub(_blotted, text)
    return text


def _blotted(match: re.Match[str]) -> str:
    return match.string[match.start() : match.start(1)] + "x" * len(match[1]) + match.string[match.end(1) : match.end()]
