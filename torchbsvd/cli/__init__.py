"""The torchbsvd command."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchbsvd.cli.arguments import make_parser
from torchbsvd.cli.wording import in_flags

_EXPLAINED = ValueError, TypeError, OSError, MemoryError, ImportError, FloatingPointError


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {in_flags(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        # A label that the terminal's encoding lacks must not end the run.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            # Only now, so that --help and mistakes in the flags need no torch.
            from torchbsvd.cli.commands import run

            return run(arguments)
        except KeyboardInterrupt as error:
            print(f"torchbsvd: {str(error) or 'interrupted'}", file=sys.stderr)
            return 130
        except _EXPLAINED as error:
            message = str(error)
            if isinstance(error, OSError) and error.filename:
                message = f"{error.filename}: {error.strerror}"
            print(f"torchbsvd: error: {in_flags(message) or 'out of memory'}", file=sys.stderr)
            return 2
