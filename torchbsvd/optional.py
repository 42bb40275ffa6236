"""Imports of optional dependencies, which name the extra to install when they fail."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        hint = f'in the torchbsvd folder, run pip install ".[{extra}]"'
        need = f"this needs {module}, from the extra torchbsvd[{extra}]"
        raise ImportError(f"{need}: {hint}") from error
