"""Tells what went as it should from what needs the user's attention, among the messages on a data set."""

from collections.abc import Iterable


class Note(str):
    """A message that only says what was done. It is listed among a light field's `warnings`, but not shown as one."""


def notes_among(messages: Iterable[str]) -> list[str]:
    return [message for message in messages if isinstance(message, Note)]
