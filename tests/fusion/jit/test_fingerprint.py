"""The key of the compiled code covers all that kernels read, and ignores comments."""

import ast
import importlib
import inspect
import re
import sys
from pathlib import Path

import pytest

from fleetfuse.fusion.jit import fingerprint

ROOT = Path(__file__).parents[3]
SOURCES = [path for top in ("fusion", "schemas", "streams") for path in (ROOT / top).rglob("*.py")]
LOOP = "fleetfuse.fusion.engine.loop"


def module_of(path):
    return ".".join(["fleetfuse", *path.relative_to(ROOT).with_suffix("").parts])


def program(source):
    """As Python understands it, less the docstrings."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        for field in ("body", "orelse"):
            if isinstance(block := getattr(node, field, None), list):
                prose = (ast.Expr, ast.Constant)
                block[:] = [s for s in block if (type(s), type(getattr(s, "value", 0))) != prose]
    return ast.dump(tree)


def with_entries():
    return [module_of(path) for path in SOURCES if "\n@entry\n" in path.read_text()]


def test_stripping_the_prose_of_compiled_modules_changes_no_code():
    names = {
        n
        for m in with_entries()
        for n in fingerprint.dependencies(importlib.import_module(m).__name__)
    }
    for name in names:
        source = inspect.getsource(sys.modules[name])
        # A body that was only a docstring is now missing, so give every class one.
        padded = re.sub(r"^(class .*:).*$", r"\1\n    pass", source, flags=re.MULTILINE)
        assert program(fingerprint.without_prose(padded)) == program(padded), name
    assert len(names) > 40


@pytest.mark.parametrize("name", with_entries())
def test_the_key_covers_every_module_that_an_entry_imports(name):
    covered = fingerprint.dependencies(importlib.import_module(name).__name__)
    known = {module_of(path) for path in SOURCES}
    for module in covered:
        for node in ast.parse(inspect.getsource(sys.modules[module])).body:
            if isinstance(node, ast.ImportFrom):
                imported = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
                assert imported & known <= set(covered)


@pytest.mark.parametrize(
    ("module", "old", "new", "recompiles"),
    [
        ("geodesy.earth", "6_378_137.0", "6_378_138.0", True),
        ("jit.simd", "fmuladd", "fma", True),
        ("geodesy.earth", "  # m\n", "  # metres\n\n# More.\n", False),
        ("engine.loop", "Run as far as", "Go on\n\n    as far as", False),
        ("vehicle.vehicle", "= 1000", "= 1001", False),
    ],
)
def test_only_a_change_to_code_that_it_uses_compiles_the_filter_again(
    monkeypatch, module, old, new, recompiles
):
    importlib.import_module(LOOP)
    changed = importlib.import_module(f"fleetfuse.fusion.{module}")
    before, code, source = (
        fingerprint.fingerprint(LOOP),
        fingerprint._code,
        inspect.getsource(changed),
    )
    edited = fingerprint.without_prose(source.replace(old, new))
    monkeypatch.setattr(
        fingerprint, "_code", lambda n: edited if n == changed.__name__ else code(n)
    )

    assert old in source
    assert (fingerprint.fingerprint.__wrapped__(LOOP) != before) == recompiles
