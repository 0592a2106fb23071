"""Requests about a tenant: its own zygotes, and its removal. Each raises Refused with the cause."""

from __future__ import annotations

import os
from typing import Any, NamedTuple, Sequence, Union

from ._exchange import Exchange, find_socket
from ._run import Word, encode_word

Socket = Union[None, str, "os.PathLike[str]"]


class OwnedZygote(NamedTuple):
    name: str
    parent: str | None
    preload: list[str]
    added: bool  # by add_zygote, and not by the daemon's config
    state: str
    failure: str | None  # why its last start failed
    output: str  # what its last preload printed, escaped for a terminal


def _ask(socket: Socket, request: dict[str, Any]) -> dict[str, Any]:
    with Exchange(None) as exchange:
        exchange.start(find_socket(socket), request, (), b"")
        return exchange.wait()


def _adding(
    name: str, parent: str, preload: Word | Sequence[Word], tenant: str | None
) -> dict[str, Any]:
    entries = [preload] if isinstance(preload, (str, bytes, os.PathLike)) else preload
    return {
        "op": "add-zygote",
        "tenant": tenant,
        "name": name,
        "parent": parent,
        "preload": [encode_word(entry) for entry in entries],
    }


def add_zygote(
    name: str,
    *,
    parent: str,
    preload: Word | Sequence[Word] = (),
    tenant: str | None = None,
    socket: Socket = None,
) -> str:
    """Gives the tenant a confined zygote, forked from `parent`, or replaces the one of that name.

    `preload` holds modules' names, and absolute paths as the tenant's jobs see them. The call waits
    until they are loaded, and returns what they printed.
    """
    return str(_ask(socket, _adding(name, parent, preload, tenant))["output"])


async def add_zygote_async(
    name: str,
    *,
    parent: str,
    preload: Word | Sequence[Word] = (),
    tenant: str | None = None,
    socket: Socket = None,
) -> str:
    """add_zygote() for asyncio. It uses no thread."""
    with Exchange(None) as exchange:
        exchange.start(find_socket(socket), _adding(name, parent, preload, tenant), (), b"")
        return str((await exchange.wait_async())["output"])


def remove_zygote(name: str, *, tenant: str | None = None, socket: Socket = None) -> None:
    """Removes a zygote that add_zygote() made. The tenant's files stay."""
    _ask(socket, {"op": "remove-zygote", "tenant": tenant, "name": name})


def zygotes(*, tenant: str | None = None, socket: Socket = None) -> list[OwnedZygote]:
    """The zygotes that the tenant owns."""
    listed = _ask(socket, {"op": "zygotes", "tenant": tenant})["zygotes"]
    return [OwnedZygote._make(map(entry.get, OwnedZygote._fields)) for entry in listed]


def remove_tenant(tenant: str, *, socket: Socket = None) -> None:
    """Deletes the tenant's files and added zygotes for good."""
    _ask(socket, {"op": "remove-tenant", "tenant": tenant})
