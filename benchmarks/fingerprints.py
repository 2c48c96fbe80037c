"""Fingerprints of the code behind a figure. Comments, docstrings and layout do not count."""

import ast
import hashlib
from collections.abc import Iterable
from pathlib import Path

_SOURCES = (".py", ".js", ".css", ".inp", ".csv")


def of_project(root: Path) -> dict[str, str]:
    """One fingerprint for each folder of the package, for the study networks, and for each script and test helper."""
    package = {path.parent for path in (root / "leakkit").rglob("*.py")}
    parts = [*package, root / "networks", *root.glob("benchmarks/*.py"), *root.glob("tests/*.py")]
    return {part.relative_to(root).as_posix(): of_part(part) for part in sorted(parts)}


def of_part(part: Path) -> str:
    """Of a folder's own files, or of a script and any table that has its name."""
    files = part.glob("*") if part.is_dir() else part.parent.glob(f"{part.stem}.*")
    digest = hashlib.sha256()
    for path in sorted(path for path in files if path.suffix in _SOURCES):
        text = path.read_text(encoding="utf-8")
        digest.update(repr((path.name, _code(ast.parse(text)) if path.suffix == ".py" else text)).encode())
    return digest.hexdigest()[:10]


def parts_used(root: Path, modules: Iterable[str]) -> set[str]:
    """The keys of `of_project` that hold these modules. Every run counts as using the study networks."""
    used = {"networks"}
    for module in modules:
        path = module.replace(".", "/")
        if path.split("/")[0] == "leakkit":
            used.add(path if (root / path).is_dir() else path.rpartition("/")[0])
        else:
            used |= {f"{path}.py", f"benchmarks/{path}.py"}
    return used


def _code(node: object) -> object:
    """A syntax tree as nested lists. Unlike `ast.dump`, this is the same in every supported Python."""
    if isinstance(node, list):
        return [_code(one) for one in node if not (isinstance(one, ast.Expr) and isinstance(one.value, ast.Constant))]
    if isinstance(node, ast.AST):
        fields = [(name, _code(value)) for name, value in ast.iter_fields(node) if value is not None and value != []]
        return [type(node).__name__, *fields]
    return node
