// The triangles to draw in 3D: what is seen of a part that may be cut, or of a body of revolution.
//
// `emit(corners, group)` gets each one. A corner is { nodes, weights }, with an `angle` if it is revolved.

const OPENED = 1.5 * Math.PI;
const MOST_TURNS = 48;
const LEAST_TURNS = 12;
const MOST_REVOLVED = 100000; // Quadrilaterals.
const WHOLE = [1];

function atNode(node, angle) {
  return { nodes: [node], weights: WHOLE, angle };
}

// A tagged face within one zone is inside the part, where only a cut or a view through it shows it.
function isSeen(group, shown) {
  return shown[group.zone] && (group.beyond === OUTSIDE || group.beyond === group.zone || !shown[group.beyond]);
}

function fan(corners, group, emit) {
  for (let at = 2; at < corners.length; at++) emit([corners[0], corners[at - 1], corners[at]], group);
}

// `heights` has each node's distance from the cutting plane, positive on the side that is cut away.
function crossing(heights, kept, gone) {
  const share = heights[kept] / (heights[kept] - heights[gone]);
  return { nodes: [kept, gone], weights: [1 - share, share] };
}

function clipped(nodes, heights) {
  if (!heights) return nodes.map((node) => atNode(node));
  const corners = [];
  nodes.forEach((node, at) => {
    const next = nodes[(at + 1) % 3];
    const isKept = heights[node] <= 0;
    if (isKept) corners.push(atNode(node));
    if (isKept !== heights[next] <= 0) corners.push(crossing(heights, ...(isKept ? [node, next] : [next, node])));
  });
  return corners;
}

// Where the plane passes through the cells. Each triangle faces the side that is cut away.
function cap(part, shown, plane, heights, emit) {
  const [first, second, third, fourth] = part.cells;
  const [u, v] = [1, 2].map((shift) => part.coordinates[(plane.axis + shift) % 3]);
  for (let cell = 0; cell < first.length; cell++) {
    const count =
      (heights[first[cell]] > 0) + (heights[second[cell]] > 0) + (heights[third[cell]] > 0) + (heights[fourth[cell]] > 0);
    if (count % 4 === 0 || !shown[part.cellZones[cell]]) continue;
    const nodes = part.cells.map((column) => column[cell]);
    const gone = nodes.filter((node) => heights[node] > 0);
    const corners = nodes.filter((node) => heights[node] <= 0).flatMap((a) => gone.map((b) => crossing(heights, a, b)));
    if (count === 2) corners.push(...corners.splice(2, 1));
    const [us, vs] = [u, v].map((values) => corners.map((corner) => valueAt(values, corner) - values[nodes[0]]));
    const area = us.reduce((sum, own, at) => sum + own * vs[(at + 1) % vs.length] - vs[at] * us[(at + 1) % us.length], 0);
    if (area) fan(area * plane.sign > 0 ? corners : corners.reverse(), part.insides[part.cellZones[cell]], emit);
  }
}

// `plane` is null, or { axis, position, sign }. With `inner`, the faces between regions that are shown count too.
function solidSurface(part, shown, plane, inner, emit) {
  const heights = plane && part.coordinates[plane.axis].map((value) => plane.sign * (value - plane.position));
  const isSheet = part.cells.length === 3;
  const [rows, numbers, groups] = isSheet
    ? [part.cells, part.cellZones, part.insides]
    : [part.faces, part.faceGroups, part.groups];
  const seen = groups.map((group) => isSeen(group, shown) || (inner && shown[group.zone] && group.zone > group.beyond));
  numbers.forEach((number, face) => {
    if (seen[number]) fan(clipped([rows[0][face], rows[1][face], rows[2][face]], heights), groups[number], emit);
  });
  if (plane && !isSheet) cap(part, shown, plane, heights, emit);
}

function revolvedSurface(part, shown, emit) {
  const turns = Math.max(LEAST_TURNS, Math.min(MOST_TURNS, Math.floor(MOST_REVOLVED / part.faceGroups.length)));
  part.faceGroups.forEach((number, face) => {
    const [a, b] = part.faces.map((column) => column[face]);
    const isOnTheAxis = !part.coordinates[0][a] && !part.coordinates[0][b];
    if (isOnTheAxis || !isSeen(part.groups[number], shown)) return;
    for (let turn = 0; turn < turns; turn++) {
      const [from, to] = [turn, turn + 1].map((count) => (OPENED * count) / turns);
      fan([atNode(a, from), atNode(b, from), atNode(b, to), atNode(a, to)], part.groups[number], emit);
    }
  });
  part.cellZones.forEach((zone, cell) => {
    if (!shown[zone]) return;
    for (const angle of [0, OPENED]) emit(part.cells.map((column) => atNode(column[cell], angle)), part.insides[zone]);
  });
}
