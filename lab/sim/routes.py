"""Follows routes through a world's nodes, each step decided by that node's own router."""

from anyk.lab.sim.world import World
from anyk.node.protocol.routing.router import End, Route, Router, ToNode


class Routes:
    """Traces geographic routes hop by hop, without sending messages."""

    def __init__(self, world: World) -> None:
        self._positions = world.blueprint.topology.positions
        machines = world.machines.items()
        self._routers = {name: Router(each.node.host) for name, each in machines if each.node}

    def between(self, origin: str, goal: str) -> list[str]:
        return self.follow(origin, ToNode(node=goal, position=self._positions[goal]))

    def to_random(self, origin: str, seed: int, evenly: bool) -> list[str]:
        return self.follow(origin, self._routers[origin].to_random_node(seed, evenly=evenly))

    def follow(self, origin: str, route: Route) -> list[str]:
        """The nodes visited, or none if it does not arrive."""
        path = [origin]
        while isinstance(step := self._routers[path[-1]].advance(route), str):
            path.append(step)
        return path if step is End.ARRIVED else []
