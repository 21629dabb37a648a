"""A digest of all the source that a compiled function can depend on.

numba's own cache looks only at the function's file, and so misses a change to a kernel that it
calls or to a constant that it reads. This covers its module and all that the module imports from
fleetfuse, however indirectly. Comments, docstrings and blank lines do not count.
"""

import functools
import hashlib
import inspect
import re
import sys
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]
_IMPORT = re.compile(rf"^from ({_PACKAGE}\S*) import", re.MULTILINE)
# Strings are matched too, and kept, so that a # inside one does not start a comment.
_PROSE = re.compile(
    r"""^[ ]*\"\"\".*?\"\"\" | \#[^\n]* | ( "(?:\\.|[^"\\\n])*" | '(?:\\.|[^'\\\n])*' )""",
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)


def without_prose(source: str) -> str:
    lines = _PROSE.sub(lambda match: match[1] or "", source).splitlines()
    return "\n".join(filter(None, map(str.rstrip, lines)))


@functools.cache
def _code(name: str) -> str:
    with open(inspect.getfile(sys.modules[name]), encoding="utf-8") as file:
        return without_prose(file.read())


def _imports(name: str) -> set[str]:
    """Packages are left out: ours hold nothing but their modules."""
    modules = [each for each in vars(sys.modules[name]).values() if isinstance(each, ModuleType)]
    modules += [sys.modules[each] for each in _IMPORT.findall(_code(name))]
    ours = (module for module in modules if module.__name__.startswith(f"{_PACKAGE}."))
    return {module.__name__ for module in ours if not hasattr(module, "__path__")}


def dependencies(name: str) -> list[str]:
    """A module that has been imported, and all that it imports from fleetfuse."""
    found, pending = set[str](), {name}
    while pending:
        found |= pending
        pending = set[str]().union(*map(_imports, pending)) - found
    return sorted(found)


@functools.cache
def fingerprint(name: str) -> str:
    sources = repr([(each, _code(each)) for each in dependencies(name)])
    return hashlib.sha256(sources.encode()).hexdigest()
