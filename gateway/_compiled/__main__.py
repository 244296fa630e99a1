"""`python -m gateway._compiled [FOLDER]` compiles the request path, by default for this checkout."""

import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from mypyc.build import mypycify
from setuptools import Extension, setup

from gateway._compiled import BUILT, GROUP, STAMP, TWINS, TYPED, fault, file_of, fingerprint

# Other packages' types are left out, so that the result is the same whatever is installed.
_MYPY_FLAGS = ("--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent")
_DIRECT_CALLS = ["-fno-semantic-interposition", "-fno-plt"]


def build(built: Path) -> None:
    stamp, root = fingerprint(), Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as name:
        # In a copy, so that the compilers leave nothing in the checkout.
        shutil.copytree(root / "gateway", Path(name, "gateway"), ignore=shutil.ignore_patterns(BUILT.name))
        shutil.copytree(root / "allocator", Path(name, "allocator"))
        os.chdir(name)
        sources = [module.replace(".", "/") + ".py" for module in TYPED]
        extensions: list[Any] = mypycify(
            [*_MYPY_FLAGS, *sources], opt_level="2", debug_level="0", group_name=GROUP
        )
        extensions += [Extension(twin, [twin.replace(".", "/") + ".c"]) for twin in TWINS]
        for extension in extensions if sys.platform == "linux" else ():
            extension.extra_compile_args += _DIRECT_CALLS
        arguments = ["--quiet", "build_ext", "--build-lib", "made", "--parallel", str(os.cpu_count() or 1)]
        setup(name="fairgate", packages=[], ext_modules=extensions, script_args=arguments)
        os.chdir(root)
        made, library = Path(name, "made"), file_of(f"{GROUP}__mypyc", Path(name, "made"))
        library.rename(made / library.name)
        shutil.rmtree(made / "gateway" / "_compiled")
        shutil.rmtree(built, ignore_errors=True)
        shutil.copytree(made, built)
    (built / STAMP).write_text(stamp)  # last, so that a build that was cut short is never used


if sys.argv[1:]:
    build(Path(sys.argv[1]).absolute())
elif fault():
    build(BUILT)
