"""Small real recordings and template heads, for examples and simulations."""

from ._audvis import load_audvis, load_audvis_head
from ._eeg import load_sep, load_visual
from ._fetch import fetch_audvis, fetch_sep, fetch_visual, fetch_words
from ._head import Head
from ._template import load_template
from ._words import load_words

__all__ = [
    "Head",
    "fetch_audvis",
    "fetch_sep",
    "fetch_visual",
    "fetch_words",
    "load_audvis",
    "load_audvis_head",
    "load_sep",
    "load_template",
    "load_visual",
    "load_words",
]
