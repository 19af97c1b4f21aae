"""--na: the codes that stand for a missing value, in every column or in one."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from fedsparse.formats.numbers import Cells
from fedsparse.tables.columns import matcher


@dataclass(frozen=True)
class MissingCodes:
    """A colon may also be part of a code, as in 00:00, or of a name, as in chr1:500. So an entry
    holds for every column as it stands, and also for each column that it can be taken to name."""

    entries: tuple[str, ...]

    def of_column(self, name: str) -> tuple[str, ...]:
        own = (code for column, code in self._pairs() if matcher((column,))(name))
        return (*self.entries, *own)

    def of_any_column(self) -> tuple[str, ...]:
        """For judging a whole row before the columns' names are known."""
        return (*self.entries, *(code for _, code in self._pairs()))

    def idle(self, names: Sequence[str], texts: Collection[Cells]) -> list[str]:
        """The entries with a colon that fit none of these columns, and none of their cells."""
        with_colon = [entry for entry in self.entries if ":" in entry]
        return [
            entry
            for entry in with_colon
            if not any(any(map(matcher((column,)), names)) for column, _ in splits(entry))
            and not any((cells == entry).any() for cells in texts)
        ]

    def _pairs(self) -> Iterator[tuple[str, str]]:
        return (pair for entry in self.entries for pair in splits(entry))


def splits(entry: str) -> Iterator[tuple[str, str]]:
    """Each way to read it as COLUMN:CODE."""
    for place, character in enumerate(entry):
        if character == ":" and (code := entry[place + 1 :].strip()):
            yield entry[:place], code
