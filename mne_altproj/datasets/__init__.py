"""A small real recording and template heads, for examples and simulations."""

from ._audvis import load_audvis, load_audvis_head
from ._fetch import fetch_audvis
from ._head import Head
from ._template import load_template

__all__ = ["Head", "fetch_audvis", "load_audvis", "load_audvis_head", "load_template"]
