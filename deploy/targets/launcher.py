"""Imports the daemon once, and forks a process for each node. `local` runs it as a program.

Its arguments are config files. Each daemon writes one line of JSON to standard output once it
serves or has failed, and then closes it, so the output ends when all have answered.
"""

import asyncio
import gc
import json
import logging
import os
import sys
from pathlib import Path
from typing import NoReturn

from setproctitle import setproctitle

from anyk.client.mesh_folder import LOG_FILE
from anyk.common.config.schema import NodeConfig
from anyk.common.errors import AnykError
from anyk.common.net.logs import start_logging
from anyk.node.process import run_daemon
from anyk.node.transport import AddressInUseError


def _serve(config_file: Path) -> NoReturn:
    answers = os.dup(sys.stdout.fileno())
    has_answered = False

    def answer(error: BaseException | None = None) -> None:
        nonlocal has_answered
        if not has_answered:
            has_answered = True
            line = {
                "config": str(config_file),
                "error": error and (str(error) or repr(error))[:1000],
                "port_is_busy": isinstance(error, AddressInUseError),
            }
            os.write(answers, json.dumps(line).encode() + b"\n")
            os.close(answers)

    status = 1
    try:
        os.setsid()
        os.chdir("/")
        log_file = config_file.with_name(LOG_FILE)
        with log_file.open("ab") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
            os.dup2(log.fileno(), sys.stderr.fileno())
        start_logging(log_file)
        setproctitle(f"anyk node {config_file}")
        asyncio.run(run_daemon(config_file, on_ready=answer))
        status = 0
    except BaseException as error:
        logging.error("%s", error, exc_info=not isinstance(error, AnykError))
        answer(error)
    finally:
        os._exit(status)


if __name__ == "__main__":
    # Done once here, these cost no child any time, and their pages stay shared.
    NodeConfig.model_rebuild()
    gc.freeze()
    for argument in sys.argv[1:]:
        if os.fork() == 0:
            _serve(Path(argument))
