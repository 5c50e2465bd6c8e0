"""How much comes back after a fire takes two thirds of a mesh, and what it cost to prepare.

python experiment.py [SCHEME...]
"""

import sys

import anyk

WIDTH, HEIGHT, SPARED_COLUMNS = 6, 4, 2


def survive(scheme: str) -> tuple[int, int]:
    mesh = anyk.simulate(anyk.Design(grid=(WIDTH, HEIGHT), scheme=scheme), loss=0.05)
    mesh.send_each({source: f"reading of {source}" for source in mesh.sources}, wait=True)
    transmissions = mesh.transmissions

    # A grid's ids run from 1, row by row.
    mesh.destroy(*(node for node in mesh.nodes if (int(node) - 1) % WIDTH >= SPARED_COLUMNS))
    return len(mesh.collect("1").readings), transmissions


if __name__ == "__main__":
    for scheme in sys.argv[1:] or ["dec", "mix", "fountain", "replicate"]:
        recovered, transmissions = survive(scheme)
        print(f"{scheme:<10} {recovered} of {WIDTH * HEIGHT} readings, {transmissions:,} sends")
