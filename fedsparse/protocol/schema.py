"""The base of all schemas."""

import ast
import inspect
from functools import cache
from itertools import pairwise
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

SERVER = "server"
ADDRESS = r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})"

Default = TypeVar("Default")


class Schema(BaseModel):
    """Closed and immutable: an unknown field or a number that is not finite is an error."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
    )


@cache
def meanings(schema: type[Schema]) -> dict[str, str]:
    """Each field's docstring. Pydantic would read them at import, which slows every start."""
    found = {}
    for owner in reversed(schema.__mro__):
        if issubclass(owner, Schema) and "[" not in owner.__name__:
            (definition,) = ast.parse(inspect.getsource(owner)).body
            for field, text in pairwise(getattr(definition, "body", ())):
                match field, text:
                    case ast.AnnAssign(target=ast.Name(name)), ast.Expr(ast.Constant(str(words))):
                        found[name] = inspect.cleandoc(words)
    return {name: found.get(name, "") for name in schema.model_fields}


def added(default: Default) -> Default:
    """A field that release 0.1 does not know. At its default it is not written, so releases mix."""
    field: Default = Field(default, exclude_if=lambda value: value == default)
    return field


def check_site_name(name: str) -> str:
    """A site's name becomes a folder's and a certificate's, so it must suit both."""
    if (
        not name.isprintable()
        or not 0 < len(name.encode()) <= 64
        or name != name.strip()
        or name.startswith((".", "-"))
        or any(character in name for character in "/\\,=")
        or name.casefold() in (SERVER, "ca")
    ):
        raise ValueError(
            f"{name!r} cannot name a site: use 1 to 64 bytes of printable text without / \\ , or =,"
            " not starting with a dot or a hyphen, and other than 'server' and 'ca'"
        )
    return name


SiteName = Annotated[str, AfterValidator(check_site_name)]
ColumnName = Annotated[str, Field(min_length=1, max_length=1000)]
Hex32 = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Pem = Annotated[str, Field(max_length=8192)]


def explain(error: ValidationError, *, flags: bool = False) -> str:
    """The first fault, in one line. With `flags`, fields are named as on the command line."""
    fault = error.errors(include_url=False)[0]
    place = ".".join(str(part) for part in fault["loc"] if not isinstance(part, int))
    if flags and place:
        place = "bounds" if ".common" in place else place.rpartition(".")[2]
        place = "--" + place.replace("_", "-")
    if fault["type"] == "extra_forbidden":
        return f"{place} is not known; check its spelling"
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] != "value_error" and isinstance(fault["input"], int | float | str):
        message += f", not {fault['input']!r:.60}"
    return f"{place}: {message}" if place else message
