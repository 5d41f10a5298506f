"""Errors that a command prints as one message, with no traceback."""


class HisoError(Exception):
    """A failure whose message names the cause and the remedy."""


class InputError(HisoError, ValueError):
    """The user's data, graph or settings can't be used."""


class DoubtError(InputError):
    """A file could mean two things. The message may quote cells, so no other process gets it."""


class PeerError(HisoError):
    """Another process failed, or did not answer in time."""


class StudyError(PeerError):
    """A study must stop, for a reason that quotes no cell, and that all sites are told."""
