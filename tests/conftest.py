import gc
import importlib
import os
from pathlib import Path

import jax
import pytest

import ecc_jax
from ecc_jax.runtime import programs
from tests.helpers import THOROUGH, TINY

# The tests spend their time compiling, and these flags save about half of it. XLA aborts on a
# flag that it does not know, and the thorough form compiles as users do.
_QUICK_COMPILING = (
    "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
)
if not THOROUGH:
    jax.config.update("jax_traceback_in_locations_limit", 0)
    is_known = jax.__version__.startswith("0.10.")
    os.environ.setdefault(
        "XLA_FLAGS", _QUICK_COMPILING if is_known else _QUICK_COMPILING.split()[0]
    )
# Tracing makes millions of short-lived objects, and the usual pace of collecting them is slow.
gc.set_threshold(200_000, 50, 50)
# Two devices, so that every test takes the sharded path whatever the machine.
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)


def pytest_runtest_setup(item):
    """Most tests decode a few frames, where optimising a program costs more than it saves."""
    is_plain = not THOROUGH and not item.get_closest_marker("optimized")
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_plain)
    jax.config.update("jax_disable_most_optimizations", is_plain)


@pytest.fixture(scope="session", autouse=True)
def private_compilation_cache(tmp_path_factory):
    """One cache for all workers and the commands that they start, unless the caller has one."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    cache = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "cache"))
    jax.config.update("jax_compilation_cache_dir", cache)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Many tests compile without the library's entry points, which do this themselves."""
    programs.make_room()


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("ECC_JAX_REFERENCE_DATA")
    if not folder:
        pytest.skip("ECC_JAX_REFERENCE_DATA does not point at the outside test data")
    return Path(folder)


@pytest.fixture(scope="session")
def workdir(tmp_path_factory):
    """A finished run of TINY on hamming_7_4. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("workdir")
    ecc_jax.train("hamming_7_4", folder, **TINY)
    return folder


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def invoke(name, *arguments, status=0):
        capsys.readouterr()
        returned = importlib.import_module(f"experiments.{name}").main([str(a) for a in arguments])
        output, errors = capsys.readouterr()
        assert returned == status, errors
        if status:
            assert len(errors.splitlines()) == 1, errors
        return errors if status else output

    return invoke
