"""The error for anything that a user can put right."""

from os import PathLike


class InputError(Exception):
    """Bad input, with as much as is known of where it is. Commands print it without a traceback."""

    def __init__(
        self,
        cause: str,
        *,
        file: str | PathLike[str] | None = None,
        row: int | None = None,
        column: str | None = None,
    ) -> None:
        self.cause, self.file, self.row, self.column = cause, file, row, column
        labelled = (("", file), ("row ", row), ("column ", column))
        place = ", ".join(f"{label}{value}" for label, value in labelled if value is not None)
        super().__init__(f"{place}: {cause}" if place else cause)
