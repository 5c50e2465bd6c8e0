"""One seed picks a mesh, a workload and faults. Then the mesh is healed, and must converge."""

from typing import Any, Literal

from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.fault_run import FaultRun
from anyk.lab.chaos.service_run import ServiceRun
from anyk.lab.sim.machine import Machine

Kind = Literal["faults", "service"]


def run_chaos(
    seed: int,
    scheme: str | None = None,
    machine_type: type[Machine] = Machine,
    kind: Kind | None = None,
) -> dict[str, Any]:
    """A summary of the run, whose "failure" is None if every promise held.

    Unless `kind` is given, one seed in four is a run of faults, and the rest are service runs.
    """
    kind = kind or ("faults" if seed % 4 == 0 else "service")
    run = (FaultRun if kind == "faults" else ServiceRun)(seed, scheme, machine_type)
    blueprint = run.world.blueprint
    try:
        run.play()
        failure = None
    except BrokenPromiseError as error:
        failure = str(error)
    except Exception as error:
        failure = f"a node crashed: at {run.world.now:.3f} s, {error!r}"
    return {
        "seed": seed,
        "kind": kind,
        "scheme": blueprint.parameters.scheme,
        "nodes": len(blueprint.topology.ids),
        "sources": len(blueprint.sources),
        "any": blueprint.parameters.any,
        **run.summary(),
        **run.history.tally,
        "trace": str(run.trace),
        "failure": failure,
    }
