"""The errors and warnings that fastgibbs raises on purpose."""


class InputError(ValueError):
    """An input is wrong or ambiguous; the message names the cause and the way out."""


class ConvergenceError(RuntimeError):
    """A linear solve missed its tolerance, so it gave no draw."""


class StoreError(RuntimeError):
    """A store is damaged, locked, full or of a newer format."""


class ChainError(RuntimeError):
    """Some chains failed; the store keeps every draw that was finished."""


class FastgibbsWarning(UserWarning):
    """The work goes on, but its result deserves a second look."""
