"""The process in which pyreadstat reads a file: bytes in, and its columns and labels out."""

import io
import pickle
import sys

import pyreadstat


def main(kind: str, encoding: str) -> None:
    reader, content = getattr(pyreadstat, f"read_{kind}"), io.BytesIO(sys.stdin.buffer.read())
    try:
        table, meta = reader(content, output_format="dict", encoding=encoding or None)
    except Exception as error:  # A damaged file lets several kinds of error out.
        sys.exit(" ".join(str(error).split()) or type(error).__name__)
    pickle.dump((table, meta.variable_value_labels), sys.stdout.buffer)


if __name__ == "__main__":
    main(*sys.argv[1:])
