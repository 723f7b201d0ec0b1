import os
import shutil
from pathlib import Path

import qiskit_paulitrunc

from .loads import run_script

ONE_KERNEL = """
    import numpy as np
    from qiskit_paulitrunc.engine import paulis

    print(paulis.__file__, paulis.remap(np.array([[1, 0]]), np.array([1]), 2)[0, 0])
"""


def test_a_run_imports_no_optional_package():
    done = run_script("""
        import sys
        from qiskit import QuantumCircuit
        from qiskit_paulitrunc import PauliTruncEstimator

        PauliTruncEstimator().run([(QuantumCircuit(1), "Z")]).result()
        print(*sys.modules)
    """)
    heavy = {"qiskit_aer", "dask", "distributed", "matplotlib", "pandas", "qiskit_algorithms"}
    assert not heavy & set(done.stdout.split())


def test_only_the_first_process_compiles_and_it_says_so(tmp_path):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_script(ONE_KERNEL, env=env).stderr.count("compiling its kernels") == 1
    assert "compiling" not in run_script(ONE_KERNEL, env=env).stderr


def test_it_works_with_nowhere_to_write(tmp_path):
    """Files stand where the cache folders would be, since permissions do not stop root."""
    package = tmp_path / "qiskit_paulitrunc"
    source = Path(qiskit_paulitrunc.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    done = run_script(ONE_KERNEL, env={**os.environ, **folders}, cwd=tmp_path)
    assert done.stdout.startswith(str(package)) and done.stdout.endswith(" 2\n")
