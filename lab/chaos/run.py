"""One seed picks a mesh, a workload and faults. Then the mesh is healed, and must converge."""

from typing import Any, Literal

from anyk.common.data.packets import SEGMENT_LEVELS
from anyk.lab.chaos.base_run import Run
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.fault_run import FaultRun
from anyk.lab.chaos.liar_run import LiarRun
from anyk.lab.chaos.service_run import ServiceRun
from anyk.lab.chaos.tiers import Tiers
from anyk.lab.sim.machine import Machine

Kind = Literal["faults", "service"]


def run_chaos(
    seed: int,
    scheme: str | None = None,
    machine_type: type[Machine] = Machine,
    kind: Kind | None = None,
    *,
    one_tier: bool = False,
    may_heal: bool = True,
) -> dict[str, Any]:
    """A summary of the run, whose "failure" is None if every promise held.

    Unless `kind` is given, one seed in four is a run of faults, and the rest are service runs.
    With `one_tier`, nothing is compacted or healed, and no seed picks `slices`. Without
    `may_heal`, no node heals, and the mesh is not reconfigured.
    """
    kind = kind or ("faults" if seed % 4 == 0 else "service")
    tiers, run_type = (
        Tiers(seed, has_one=one_tier, may_heal=may_heal),
        FaultRun if kind == "faults" else ServiceRun,
    )
    run = run_type(seed, scheme or tiers.scheme, tiers, machine_type)
    blueprint, history = run.world.blueprint, run.history
    failure = _failure_of(run)
    levels = [name.level for name in history.rows.packets]
    return {
        "seed": seed,
        "kind": kind,
        "scheme": blueprint.parameters.scheme,
        "nodes": len(blueprint.topology.ids),
        "sources": len(blueprint.sources),
        "any": blueprint.parameters.any,
        **run.summary(),
        "compact_after_s": blueprint.parameters.compact_after_s,
        "segments": {f"level_{level}": levels.count(level) for level in SEGMENT_LEVELS},
        "drops_for_segments": history.compaction.drops,
        "packets_healed": run.world.total("packets_healed"),
        **history.tally,
        "trace": str(run.trace),
        "failure": failure,
    }


def run_with_liar(
    seed: int, scheme: str | None = None, machine_type: type[Machine] = Machine
) -> dict[str, Any]:
    """As `run_chaos`, for a mesh in which one member lies."""
    run = LiarRun(seed, scheme, machine_type)
    failure = _failure_of(run)
    return {"seed": seed, "kind": "liar", **run.summary(), "failure": failure}


def _failure_of(run: Run | LiarRun) -> str | None:
    try:
        run.play()
    except BrokenPromiseError as error:
        return str(error)
    except Exception as error:
        return f"a node crashed: at {run.world.now:.3f} s, {error!r}"
    return None
