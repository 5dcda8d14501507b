"""Compile LLVM IR to machine code, keep it on disk, and load it into this process."""

import contextlib
import functools
import hashlib
import inspect
import os
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
import platformdirs

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._files import write_atomically
from ssm_gpo.compiler.native import processor

_DIGEST_LENGTH = hashlib.sha256().digest_size
# Each model leaves a file or a few, so those longest unused are dropped beyond this.
_MAX_FILES = 500
_LOCK = threading.RLock()

# A C pointer in code that Numba compiles.
Pointer = Any
_OPTIONS = {"error_model": "numpy", "boundscheck": False, "_nrt": False}
# For the helpers of a function that `load_numba` compiles.
compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


class Library:
    """Loaded machine code. Its addresses are good for as long as this object lives."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _LOCK:
            return int(self._engine.get_function_address(name))


def cache_directory() -> Path:
    return Path(os.environ.get("SSM_GPO_CACHE_DIR") or platformdirs.user_cache_dir("ssm_gpo"))


@functools.lru_cache(maxsize=64)
def load_ir(text: str) -> Library:
    return _load(text, lambda: _compile(llvm.parse_assembly(text)))


@functools.cache
def load_numba(function: Callable[..., None], signature: Any, *helpers: Any) -> Library:
    """A Python function, compiled by Numba, under the name "entry".

    `helpers` are the other functions and modules whose code or constants it uses.
    """

    def build() -> bytes:
        entry = numba.cfunc(signature, **_OPTIONS)(function)
        module = llvm.parse_assembly(entry.inspect_llvm())
        for defined in module.functions:
            if defined.name == entry.native_name:
                defined.name = "entry"
            elif not defined.is_declaration:
                defined.linkage = "internal"
        return _compile(module)

    if numba.config.DISABLE_JIT:
        raise NotApplicableError("NUMBA_DISABLE_JIT is set")
    parts = [function, *helpers]
    sources = [part.__name__ + Path(inspect.getfile(part)).read_bytes().hex() for part in parts]
    return _load("\n".join([numba.__version__, *sources]), build)


def assembly(text: str) -> str:
    """What `load_ir` runs, to read."""
    with _LOCK:
        return str(_target_machine().emit_assembly(_optimised(llvm.parse_assembly(text))))


def _load(identity: str, build: Callable[[], bytes]) -> Library:
    """The file's name covers all that the code depends on, and its checksum the name too.

    The cache only saves time: a file that is missing, damaged or cannot be written is no error.
    """
    with _LOCK:
        key = hashlib.sha256(repr((identity, llvmlite.__version__, _host())).encode()).hexdigest()
        path = cache_directory() / f"{key}.kernel"

        def digest(code: bytes) -> bytes:
            return hashlib.sha256(key.encode() + code).digest()

        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:_DIGEST_LENGTH] == digest(stored[_DIGEST_LENGTH:]):
                with contextlib.suppress(OSError):
                    os.utime(path)
                return Library(stored[_DIGEST_LENGTH:])
        try:
            code = build()
        except (RuntimeError, numba.core.errors.NumbaError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise NotApplicableError(f"the kernel could not be compiled ({cause})") from error
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            write_atomically(path, digest(code) + code)
            for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MAX_FILES]:
                old.unlink()
        return Library(code)


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        llvm.check_jit_execution()
    except (OSError, RuntimeError) as error:
        raise NotApplicableError(f"this machine cannot run compiled code ({error})") from error
    return llvm.get_process_triple(), processor.name(), processor.features()


def _target_machine() -> Any:
    triple, cpu, features = _host()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _optimised(module: Any) -> Any:
    machine = _target_machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def _compile(module: Any) -> bytes:
    module = _optimised(module)
    # LLVM aborts the process at a symbol that it cannot find. Only the C library's are sure.
    for function in module.functions:
        if function.is_declaration and re.match("_?(numba|NRT|Py)", function.name):
            raise NotApplicableError(f"this Numba's code needs its runtime ({function.name})")
    return bytes(_target_machine().emit_object(module))
