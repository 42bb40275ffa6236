"""Imports of optional dependencies, which name the extra to install when they fail."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, from the extra torchbsvd[{extra}]: in the torchbsvd folder, "
            f'run pip install ".[{extra}]"'
        ) from error
