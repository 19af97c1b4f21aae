"""How a site's file is laid out. These options stay at the site."""

from typing import Annotated, Literal

from pydantic import Field

from fedsparse.formats.codes import MissingCodes
from fedsparse.protocol.schema import Schema, added
from fedsparse.text import as_list


class FileOptions(Schema):
    """None means that it is worked out from the file."""

    header: bool | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_rows: Annotated[int, Field(ge=0)] = 0
    na: tuple[str, ...] = ()
    transpose: bool = False
    leave_out: tuple[str, ...] = added((), since=2)
    """Rows, or a transposed file's columns. No job can set it, as they may be people."""
    samples: tuple[str, ...] = added((), since=4)
    """If given, all others are left out."""
    layer: str | None = added(None, since=2)
    raw: bool = added(False, since=2)
    gene_names: str | None = added(None, since=3)
    recode: tuple[str, ...] = added((), since=3)
    alleles_from: str | None = added(None, since=3)
    """The path of a .bim file."""
    header_rows: Annotated[int, Field(ge=1, le=10)] | None = added(None, since=4)
    skip_hidden: bool = added(False, since=4)
    percent_as_shown: bool = added(False, since=4)
    max_gb: Annotated[float, Field(gt=0)] | None = added(None, since=4)

    @property
    def sample_word(self) -> str:
        return "column" if self.transpose else "row"

    @property
    def missing_codes(self) -> MissingCodes:
        return MissingCodes(self.na)

    def given(self) -> dict[str, object]:
        """What to lay over a run's own options. Either choice of matrix undoes the other."""
        names = self.model_fields_set
        names = names | {"layer", "raw"} if names & {"layer", "raw"} else names
        return {name: getattr(self, name) for name in names}


def as_flags(reading: FileOptions) -> list[str]:
    """The flags that give these options."""
    flags = []
    for name, value in reading.model_dump(exclude_defaults=True).items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, tuple):
            flags += [f"--{flag}={as_list([item])}" for item in value]
        else:
            flags.append(f"--{flag}={value}")
    return flags
