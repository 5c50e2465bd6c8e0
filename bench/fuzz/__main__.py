"""Runs a target under libFuzzer, or with `--replay`, its saved inputs once each.

    python -m bench.fuzz tables --seconds 600
    python -m bench.fuzz tables --replay build/fuzz/tables/findings/*

It goes on after a finding, and keeps one input for each place of failure. It then exits with 1.
"""

import argparse
import os
import resource
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import traceback
from collections import Counter
from hashlib import sha1
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from random import Random

from bench.fuzz import TARGETS, Target, scratch

MEMORY_MB, ALLOCATION_MB, INPUT_CPU_S = 768, 256, 5
_INPUT_BYTES = 128 * 1024
_ROOT = Path(__file__).parents[2]
_KERNEL = "anyk.common.gf._kernel"


class TooSlow(BaseException):
    """It is no Exception, so that no parser catches it."""


class Run:
    """Counts what the inputs do, and ends the process when the time is up."""

    def __init__(
        self, target: Target, seeds: dict[str, list[bytes]], findings: Path, seconds: float
    ) -> None:
        self._target, self._findings = target, findings
        self._kept = {parser: dict.fromkeys(cases) for parser, cases in seeds.items()}
        self._deadline = time.monotonic() + seconds
        self._inputs, self._cpu_s, self._found = Counter(), Counter(), Counter()
        signal.signal(signal.SIGPROF, self._interrupt)

    def feed(self, case: bytes) -> None:
        if (parser := self._target.parser_of(case)) is None:
            return
        began_s = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, INPUT_CPU_S)
        try:
            self._target.feed(case)
        except (Exception, TooSlow) as error:
            signal.setitimer(signal.ITIMER_PROF, 0)
            self._note(parser, case, error)
        signal.setitimer(signal.ITIMER_PROF, 0)
        self._inputs[parser] += 1
        self._cpu_s[parser] += time.process_time() - began_s
        if time.monotonic() > self._deadline:
            self._end()

    def fair_choice(self, case: bytes, rng: Random) -> bytes:
        """libFuzzer's choice, unless its parser has had more than its share of the time."""

        def used_s(parser: str) -> float:
            return self._cpu_s[parser] / self._target.parsers[parser].share

        neediest = min(self._kept, key=used_s)
        if (chosen := self._target.parser_of(case)) in self._kept:
            self._kept[chosen][case] = None
            if used_s(chosen) < used_s(neediest) + 1:
                return case
        return rng.choice(list(self._kept[neediest]))

    def _interrupt(self, *_: object) -> None:
        raise TooSlow(f"over {INPUT_CPU_S} s")

    def _note(self, parser: str, case: bytes, error: BaseException) -> None:
        frames = traceback.extract_tb(error.__traceback__)
        ours = (
            f for f in frames if f.filename.startswith(str(_ROOT)) and ".venv" not in f.filename
        )
        *_, last = (each for each in ours if each.name != "_interrupt")
        name = f"{parser}-{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
        self._found[name] += 1
        if self._found[name] == 1:
            (self._findings / name).write_bytes(case)
            print(
                name,
                "".join(traceback.format_exception(error, limit=-8)),
                sep="\n",
                file=sys.stderr,
            )

    def _end(self) -> None:
        for parser, count in self._inputs.items():
            print(f"{parser:10} {count:9,} inputs in {self._cpu_s[parser]:4.0f} s of CPU")
        for name, count in self._found.items():
            print(f"FOUND {self._findings / name}, {count:,} times")
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        total = (
            f"{self._inputs.total():,} inputs, {len(self._found)} findings, {peak_mb} MB at most"
        )
        print(total, flush=True)
        shutil.rmtree(scratch())
        # libFuzzer takes any other way out for a crash.
        os._exit(bool(self._found))


def _use_sanitized_kernel(folder: Path, runtime: Path) -> None:
    """Builds the kernel with coverage and AddressSanitizer, and starts again with their runtime."""
    library = folder / "_kernel.so"
    if os.environ.get("LD_PRELOAD") != str(runtime):
        flags = "-fPIC", "-O1", "-g", "-fsanitize=address,fuzzer-no-link"
        sources, include = (_ROOT / "common/gf").rglob("*.c"), sysconfig.get_path("include")
        subprocess.run(["clang", "-c", *flags, f"-I{include}", *sources], cwd=folder, check=True)
        # Apart, since clang would look for a runtime of its own, which Debian packages separately.
        subprocess.run(["clang", "-shared", *folder.glob("*.o"), "-o", library], check=True)
        settings = {"LD_PRELOAD": str(runtime), "PYTHONMALLOC": "malloc"}
        settings["ASAN_OPTIONS"] = "detect_leaks=0:quarantine_size_mb=32"
        os.execve(sys.executable, sys.orig_argv, os.environ | settings)
    spec = spec_from_file_location(_KERNEL, library)
    sys.modules[_KERNEL] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[_KERNEL])


def fuzz(name: str, seconds: float, only: str | None, flags: list[str]) -> None:
    import atheris

    folder = _ROOT / "build" / "fuzz" / name
    corpus, findings = folder / "corpus", folder / "findings"
    findings.mkdir(parents=True, exist_ok=True)
    if name == "kernel":
        _use_sanitized_kernel(folder, Path(atheris.path(), "asan_with_fuzzer.so"))
    else:
        # Without a sanitizer, libFuzzer sees no malloc, and looks at the memory only once a second.
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_MB << 20,) * 2)
    # Left open, since anyk imports some modules late.
    atheris.instrument_imports(include=["anyk"], enable_loader_override=False).__enter__()
    target = Target(name)
    seeds = {parser: target.seeds(parser) for parser in ([only] if only else target.parsers)}
    for parser, cases in seeds.items():
        (corpus / parser).mkdir(parents=True, exist_ok=True)
        for case in cases:
            (corpus / parser / sha1(case).hexdigest()).write_bytes(case)

    def scramble(data: bytes, _: Random) -> bytes:
        return atheris.Mutate(data or b"\0", min(len(data) + 64, _INPUT_BYTES))

    def mutate(case: bytes, most_bytes: int, seed: int) -> bytes:
        mutated = case = run.fair_choice(case, rng := Random(seed))
        for _ in range(rng.choice((1, 1, 2, 3))):
            mutated = target.mutated(mutated, rng, scramble)
        return mutated if len(mutated) <= most_bytes else case

    settings = {
        "rss_limit_mb": MEMORY_MB,
        "malloc_limit_mb": ALLOCATION_MB,
        # For a loop in C, which the timer of each input cannot interrupt.
        "timeout": 12 * INPUT_CPU_S,
        "max_len": _INPUT_BYTES,
        "cross_over": 0,
        # So that `mutate` is given only inputs that were worth keeping.
        "mutate_depth": 1,
        "entropic_scale_per_exec_time": 1,
        "artifact_prefix": f"{findings}/",
    }
    arguments = [*(f"-{key}={value}" for key, value in settings.items()), *flags]
    arguments.append(str(corpus / only if only else corpus))
    run = Run(target, seeds, findings, seconds)
    atheris.Setup([sys.argv[0], *arguments], run.feed, custom_mutator=mutate)
    atheris.Fuzz()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to libFuzzer.")
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--only", metavar="PARSER")
    parser.add_argument("--replay", nargs="+", type=Path, metavar="FILE")
    args, flags = parser.parse_known_args()
    if not args.replay:
        fuzz(args.target, args.seconds, args.only, flags)
    target = Target(args.target)
    for file in args.replay:
        target.feed(file.read_bytes())


main()
