"""Lists the packages and declares the C kernel; everything else is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

FOLDERS = "cli", "client", "collector", "common", "deploy", "lab", "node"


def files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path("common/gf").rglob(pattern))


setup(
    packages=[
        "anyk",
        *(
            f"anyk.{name}"
            for name in find_packages(include=[*FOLDERS, *(f"{x}.*" for x in FOLDERS)])
        ),
    ],
    ext_modules=[
        Extension(
            "anyk.common.gf._kernel",
            sources=files("*.c"),
            depends=files("*.h"),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-std=gnu11", "-O2", "-g0", "-Wall", "-fvisibility=hidden"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
