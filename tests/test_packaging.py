import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FIRST_BLOCK = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_readmes_command_runs_the_readmes_example():
    assert (ROOT / "examples" / "euler.py").read_text() == FIRST_BLOCK
    assert len(FIRST_BLOCK.splitlines()) < 20


def test_a_plain_fit_loads_no_heavy_package():
    script = """
import sys, numpy, jaxgmm
str(jaxgmm.GMM(lambda w, b: w - b[0]).fit(numpy.arange(9.0), [0.0]))
print(*sys.modules)
"""
    loaded = set(python("-c", script).split())
    assert "jaxgmm.engine.estimator" in loaded
    assert not loaded & {"pandas", "scipy", "optax", "formulaic", "matplotlib", "narwhals", "tqdm"}


def test_lazy_names_are_listed_before_they_are_loaded():
    script = """
import sys, jaxgmm
from jaxgmm import models
assert {"GMM", "iv", "models", "plot"} <= set(dir(jaxgmm))
assert {"fixed_point", "two_stage"} <= set(dir(models))
assert not hasattr(jaxgmm, "ivv") and not hasattr(models, "ivv")
assert "jaxgmm.tracing.flags" in sys.modules and "pandas" not in sys.modules
"""
    python("-c", script)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readmes_example_runs_from_an_installed_package(tmp_path, source):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--target", site, package)
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = python("-c", FIRST_BLOCK + "print(jaxgmm.__file__)", cwd=tmp_path, env=environment)
    assert str(site) in output
    assert re.search(r"^beta +0\.9997", output, re.M)
    assert (site / "jaxgmm" / "py.typed").exists()
    assert (site / "jaxgmm" / "models" / "__init__.pyi").exists()


def test_what_we_print_is_ascii_and_so_suits_any_code_page():
    """But for the daggers of `compare`, which the code pages of Europe and the Americas have."""
    never_printed = {"latex.py", "formula/text.py"}
    in_plots, found = {"criterion, n ḡ'Wḡ", "χ²("}, set()
    for path in (ROOT / "jaxgmm").rglob("*.py"):
        if not any(map(path.match, never_printed)):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
            found |= {text for text in texts if isinstance(text, str) and not text.isascii()}
    assert found == in_plots | {"†", "‡"}
