"""The kernel cache, in a copy of the package's compiler with two tiny modules of its own."""

import ast
import os
import re
import shutil
import subprocess
import sys
import time

import pytest

from sdr_ra.dsp import kernel_cache
from tests.support import PATIENCE_S, ROOT

SCALED = """
from sdr_ra.dsp.factor import FACTOR
from sdr_ra.dsp.jit import kernel, on_compile

@kernel
def _inner(x):
    return FACTOR * x

@kernel
def scaled(x):
    return _inner(x)

def main():
    compiled = []
    on_compile(compiled.append)
    print((scaled(1), compiled))
"""


@pytest.fixture
def copy(tmp_path):
    (tmp_path / "sdr_ra/dsp").mkdir(parents=True)
    for name in (
        "__init__",
        "version",
        "errors",
        "files",
        "dsp/__init__",
        "dsp/jit",
        "dsp/kernel_cache",
        "dsp/code_library",
    ):
        shutil.copy(ROOT / f"sdr_ra/{name}.py", tmp_path / f"sdr_ra/{name}.py")
    (tmp_path / "sdr_ra/dsp/scaled.py").write_text(SCALED)
    (tmp_path / "sdr_ra/dsp/factor.py").write_text("FACTOR = 2\n")
    return tmp_path


def results(folder, processes=1):
    """Each process's answer, and the kernels that it had to compile."""
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", "from sdr_ra.dsp.scaled import main; main()"]
    started = [
        subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True) for _ in range(processes)
    ]
    return sorted(ast.literal_eval(process.communicate(timeout=PATIENCE_S)[0]) for process in started)


def test_one_process_compiles_for_all_until_an_imported_constant_changes(copy):
    assert results(copy, processes=2) == [(2, []), (2, ["scaled", "inner"])]
    (copy / "sdr_ra/dsp/factor.py").write_text("FACTOR = 3\n")
    assert results(copy) == [(3, ["scaled", "inner"])]
    for file in (copy / "cache/sdr-ra").iterdir():
        file.write_bytes(file.read_bytes()[:100])
    assert results(copy) == [(3, ["scaled", "inner"])]


def test_the_digest_sees_every_import_in_a_module_with_kernels():
    for path in (ROOT / "sdr_ra").rglob("*.py"):
        for node in ast.walk(ast.parse(source := path.read_text())):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("sdr_ra") for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                assert node.col_offset == 0 or not re.search(r"@(kernel|lean|inline|intrinsic|operation)\b", source), (
                    path
                )


def test_pruning_keeps_what_is_in_use_and_what_is_not_ours(tmp_path, monkeypatch):
    ages = {"new.kernel": 0, "recent.kernel": 20, "old.kernel": 40, "f00/old.nbi": 40, "ba5/new.nbc": 1, "notes": 99}
    for name, days in ages.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (time.time() - days * 86400,) * 2)
    kernel_cache.prune.__wrapped__(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new.kernel", "recent.kernel", "ba5", "notes"}
    monkeypatch.setattr(kernel_cache, "KEEP_BYTES", 250)
    kernel_cache.prune.__wrapped__(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new.kernel", "ba5", "notes"}
