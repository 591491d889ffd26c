"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import and return an optional module, or raise an `ImportError` that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        package = {"sklearn": "scikit-learn"}.get(top, top)
        raise ImportError(
            f"This needs {package}, which is in the extra kmpjax[{extra}]. Run "
            f'`pip install {package}`, or `pip install ".[{extra}]"` in a clone of kmpjax.'
        ) from error
