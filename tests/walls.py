"""Holds the source to one rule: a name with a leading underscore is private to its folder.

    python tests/walls.py

A folder's own subfolders may use it too. A private name of another project needs `# not ours` on its line,
and a check at start if anything would go wrong in silence without it.
"""

import ast
import sys
from collections import defaultdict
from pathlib import Path

PACKAGES = ("allocator", "fairgate", "gateway", "loadtests", "migration")
_OF_NAMED_TUPLES = {"_asdict", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in _OF_NAMED_TUPLES


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] if getattr(node.value, "id", "") == "self" else []


def imported(node):
    """Each as the parts of its whole path."""
    if isinstance(node, ast.Import):
        return [alias.name.split(".") for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [[*node.module.split("."), alias.name] for alias in node.names]
    return []


def breaches(root):
    sources = {
        path.relative_to(root): path.read_text() for top in PACKAGES for path in (root / top).rglob("*.py")
    }
    trees, owned = {path: ast.parse(text) for path, text in sources.items()}, defaultdict(set)
    for path, tree in trees.items():
        owned[path.parent].update(defined(tree))
    for path, tree in sorted(trees.items()):
        for node in ast.walk(tree):
            names = []
            for parts in imported(node):
                for at, name in enumerate(parts):
                    folder = Path(*parts[:at])
                    folder = folder if (root / folder).is_dir() else folder.parent
                    if is_private(name) and (parts[0] not in PACKAGES or folder not in path.parents):
                        names.append(name)
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                names += [] if any(node.attr in owned[folder] for folder in path.parents) else [node.attr]
            if names and "# not ours" not in sources[path].splitlines()[node.end_lineno - 1]:
                yield f"{path}:{node.lineno}: {names[0]} is private to another folder"


if __name__ == "__main__":
    sys.exit("\n".join(breaches(Path(__file__).parents[1])) or None)
