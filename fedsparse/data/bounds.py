"""The public bounds file of differential privacy."""

from pathlib import Path

from pydantic import ValidationError

from fedsparse.data import delimited, numbers
from fedsparse.data.columns import keys
from fedsparse.data.options import FileOptions
from fedsparse.errors import InputError
from fedsparse.protocol.job import Bound
from fedsparse.protocol.schema import explain
from fedsparse.storage import read_bytes
from fedsparse.text import from_cell


def read_bounds(path: Path) -> tuple[Bound, ...]:
    """Delimited text with a column's name, its low bound and its high bound in each row."""
    content = read_bytes(path)
    bounds = []
    try:
        rows = [row for row in delimited.read(content, FileOptions(), [])[0] if any(row[1])]
        for index, (number, cells) in enumerate(rows):
            if len(cells) != 3:
                raise InputError(f"row {number} has {len(cells)} cells.")
            if index == 0 and all(numbers.is_word(cell.strip()) for cell in cells):
                continue
            try:
                fields = {"column": from_cell(cells[0].strip()), "low": cells[1], "high": cells[2]}
                bounds.append(Bound.model_validate(fields))
            except ValidationError as error:
                raise InputError(f"row {number}: {explain(error)}.") from None
        if not bounds or len(keys(bound.column for bound in bounds)) < len(bounds):
            raise InputError("it names no column, or one twice.")
    except InputError as error:
        raise InputError(f"{path}: {error} Give one row a column: name,low,high.") from None
    return tuple(bounds)
