"""The links that have a name."""

from collections.abc import Callable
from functools import partial

from jaxcp.links.base import Link
from jaxcp.links.comtech import comtech
from jaxcp.links.openroadm import openroadm

LINKS: dict[str, Callable[[], Link]] = {
    "openroadm-qpsk": partial(openroadm, 4),
    "openroadm-16qam": partial(openroadm, 8),
    "comtech-tpc78": comtech,
}


def make_link(link: str | Link) -> Link:
    """The link `openroadm-qpsk`, `openroadm-16qam` or `comtech-tpc78`. A `Link` stays as it is.

    >>> jaxcp.make_link("comtech-tpc78").rate
    0.875
    """
    if isinstance(link, Link):
        return link
    name = str(link).strip().lower().replace("_", "-")
    if name not in LINKS:
        raise ValueError(f"Unknown link {link!r}. Use {', '.join(LINKS)}, or a Link of your own.")
    return LINKS[name]()
