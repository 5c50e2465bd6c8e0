// Where each node is drawn: at its position or, without usable ones, by its distance in hops.

export const WIDTH = 1000;
export const HEIGHT = 680;
const MARGIN = 48;
const PAIR_STEPS = 3e7;

export function layOut(nodes, links) {
  const places = nodes.map((node) => node.position);
  const distinct = new Set(places.map(String)).size;
  const isLocated = places.every(Boolean) && distinct > nodes.length / 2;
  return fitted(isLocated ? places : byHops(nodes, links));
}

function fitted(places) {
  const [xs, ys] = [0, 1].map((axis) => places.map((place) => place[axis]));
  const [left, right] = [Math.min(...xs), Math.max(...xs)];
  const [bottom, top] = [Math.min(...ys), Math.max(...ys)];
  const scale = Math.min(
    (WIDTH - 2 * MARGIN) / (right - left || 1e-9),
    (HEIGHT - 2 * MARGIN) / (top - bottom || 1e-9),
  );
  return places.map(([x, y]) => ({
    x: WIDTH / 2 + (x - (left + right) / 2) * scale,
    y: HEIGHT / 2 - (y - (bottom + top) / 2) * scale,
  }));
}

// Stress minimisation by stochastic gradient descent (Zheng, Pawar and Goodman 2018).
function byHops(nodes, links) {
  const hops = allHops(nodes, links);
  const longest = hops.reduce((most, row) => Math.max(most, ...row), 1);
  const places = nodes.map((_, at) => [Math.cos(at * 2.4), Math.sin(at * 2.4)].map((x) => x * at));
  const rounds = Math.max(3, Math.min(60, Math.floor(PAIR_STEPS / nodes.length ** 2)));
  for (let round = 0; round < rounds; round++) {
    const step = longest ** 2 * (0.02 / longest ** 2) ** (round / (rounds - 1));
    places.forEach((one, i) => {
      for (let j = 0; j < i; j++) {
        const other = places[j];
        const wanted = hops[i][j] < 0 ? longest / 2 + 1 : hops[i][j];
        const [dx, dy] = [one[0] - other[0], one[1] - other[1]];
        const length = Math.sqrt(dx * dx + dy * dy) || 1e-6;
        const share = (Math.min(1, step / wanted ** 2) * (length - wanted)) / length / 2;
        [one[0], one[1]] = [one[0] - share * dx, one[1] - share * dy];
        [other[0], other[1]] = [other[0] + share * dx, other[1] + share * dy];
      }
    });
  }
  return places;
}

function allHops(nodes, links) {
  const indexOf = new Map(nodes.map((node, index) => [node.id, index]));
  const neighbors = nodes.map(() => []);
  for (const link of links) {
    const [one, other] = link.nodes.map((id) => indexOf.get(id));
    neighbors[one].push(other);
    neighbors[other].push(one);
  }
  return nodes.map((_, start) => {
    const hops = new Int32Array(nodes.length).fill(-1);
    const frontier = [start];
    hops[start] = 0;
    for (const here of frontier) {
      for (const there of neighbors[here].filter((each) => hops[each] < 0)) {
        hops[there] = hops[here] + 1;
        frontier.push(there);
      }
    }
    return hops;
  });
}
