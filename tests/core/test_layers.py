"""What import-linter cannot see: whether an import of `io` is lazy, and which parts of JAX are used."""

import ast
import re
from pathlib import Path

import jaxdd

PACKAGE = Path(jaxdd.__file__).parent


def sources(but):
    files = [file for file in PACKAGE.glob("*/**/*.py") if not file.is_relative_to(PACKAGE / but)]
    assert files
    return {str(file.relative_to(PACKAGE)): file.read_text(encoding="utf-8") for file in files}


def test_io_is_imported_only_inside_functions():
    eager = [
        name
        for name, text in sources(but="io").items()
        for node in ast.parse(text).body
        if isinstance(node, ast.Import | ast.ImportFrom)
        and re.search(r"jaxdd(\.| import )io\b", ast.unparse(node))
    ]
    assert eager == []


def test_only_one_folder_leans_on_jaxs_internals():
    internals = re.compile(r"\bjax\.(_src|core|extend|interpreters)\b|\bjaxlib\b|\bmake_jaxpr\b")
    assert [name for name, text in sources(but="_jax").items() if internals.search(text)] == []


def test_only_one_folder_asks_whether_code_is_traced():
    assert [name for name, text in sources(but="_jax").items() if re.search(r"\beager\b", text)] == []
