"""What the user says of a file, where it could be read in two ways."""

from dataclasses import dataclass

from xfrk.errors import InputError

ELSEWHERE = " to xfrk.open_dataset"
"""Ends a piece of advice that names one of these keywords."""


@dataclass(frozen=True)
class Dialect:
    """The keywords of `xfrk.open_dataset` that apply to a file in any role."""

    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    layer: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal={self.decimal!r} is no decimal mark. Use "." or ",".')
