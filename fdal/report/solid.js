// Draws a part in 3D. `drawSolid` returns the function that gives the spot for a point that Plotly reports.

const LIGHTING = { ambient: 0.8, diffuse: 0.3, specular: 0.03, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
const GLASS = 0.3; // The opacity of a part that is seen through.
const EYE = { x: 1.05, y: -1.35, z: 0.95 };
const FILL = 1.7; // The diagonal of the part's box, in the units of EYE.
const TALLEST = 1; // The greatest height of that box.
const NARROW = 0.75; // The part shrinks in a drawing that is higher than this share of its width.
const THIN = 0.12; // Of the part's size: a shorter axis has no room for numbers.
const FLATTEST = 1e-3; // Of the part's size: the least length of an axis.

function inSpace(point, angle = 0) {
  return point.length === 3 ? point : [point[0] * Math.cos(angle), point[0] * Math.sin(angle), point[1]];
}

function positionOf(part, spot) {
  return inSpace(part.coordinates.map((values) => valueAt(values, spot)), spot.angle);
}

// The triangles of one trace. Those of a group share their nodes, so that a corner tells its face.
class Patch {
  spots = [];
  corners = [[], [], []];
  known = new Map();

  add(corners, group) {
    if (!this.known.has(group)) this.known.set(group, new Map());
    const numbers = this.known.get(group);
    corners.forEach((corner, at) => {
      const key = corner.nodes.length === 1 && !corner.angle ? corner.nodes[0] : `${corner.nodes} ${corner.angle}`;
      if (!numbers.has(key)) numbers.set(key, this.spots.push({ ...corner, group }) - 1);
      this.corners[at].push(numbers.get(key));
    });
  }
}

function coordinatesOf(part, spots) {
  const points = spots.map((spot) => positionOf(part, spot));
  const [x, y, z] = [0, 1, 2].map((axis) => points.map((point) => point[axis]));
  return { x, y, z };
}

// null if it takes its colours from the field. Otherwise it has that of most of its corners.
function triangleColour(colouring, corners, group) {
  if (colouring.values) return corners.some((corner) => Number.isNaN(valueAt(colouring.values, corner))) ? GREY : null;
  const [a, b, c] = corners.map((corner) => colouring.colourAt(nearestNode(corner), group));
  return b === c ? b : a;
}

function sceneOf(part, colouring, camera) {
  const isRevolved = part.box.length === 2;
  const radius = part.box[0][1];
  const box = isRevolved ? [[-radius, radius], [-radius, radius], part.box[1]] : part.box;
  const size = Math.max(...box.map(([low, high]) => high - low));
  const ranges = box.map(([low, high]) => [low - FLATTEST * size, high + FLATTEST * size]);
  const lengths = ranges.map(([low, high]) => high - low);
  const [xaxis, yaxis, zaxis] = ranges.map((range, axis) => ({
    range,
    title: { text: isRevolved ? ["x1", "x1", "x2"][axis] : `x${axis + 1}` },
    nticks: 5,
    showticklabels: lengths[axis] > THIN * size,
    tickfont: { size: 10 },
    exponentformat: "e",
    showspikes: false,
    zeroline: false,
  }));
  const { clientWidth, clientHeight } = document.getElementById("drawing");
  const fitsWidth = (FILL * Math.min(1, (NARROW * clientWidth) / clientHeight)) / Math.hypot(...lengths);
  const scale = Math.min(fitsWidth, TALLEST / lengths[2]);
  const [x, y, z] = lengths.map((length) => scale * length);
  const annotations = colouring.marks.map((own) => {
    const [x, y, z] = inSpace(own.at);
    return { ...annotation(own), x, y, z };
  });
  return { xaxis, yaxis, zaxis, aspectmode: "manual", aspectratio: { x, y, z }, camera, annotations, dragmode: "turntable" };
}

// From the side that a plane has cut away.
function cameraFor(plane) {
  const eye = { ...EYE };
  if (plane) eye["xyz"[plane.axis]] = plane.sign * Math.abs(eye["xyz"[plane.axis]]);
  return { eye, center: { x: 0, y: 0, z: -0.08 }, up: { x: 0, y: 0, z: 1 } };
}

async function drawSolid(drawing, part, colouring, { shown, plane, glass, revision }) {
  const patches = new Map();
  const emit = (corners, group) => {
    const colour = triangleColour(colouring, corners, group);
    if (!patches.has(colour)) patches.set(colour, new Patch());
    patches.get(colour).add(corners, group);
  };
  if (part.box.length === 2) revolvedSurface(part, shown, emit);
  else solidSurface(part, shown, plane, glass, emit);
  const spots = [...patches.values()].map((patch) => patch.spots);
  const traces = [...patches].map(([color, { spots, corners: [i, j, k] }]) => {
    const [cmin, cmax] = colouring.range ?? [];
    const intensity = color ? null : spots.map((spot) => valueAt(colouring.values, spot));
    const paint = color ? { color } : { intensity, cmin, cmax, colorscale: colouring.scale, showscale: false };
    const isFaint = glass && (color === GREY || !patches.has(GREY));
    const look = { flatshading: true, lighting: LIGHTING, opacity: isFaint ? GLASS : 1, hoverinfo: "none" };
    // Plotly keeps an old field on a trace that it uses again, so each colour has a trace of its own.
    return { type: "mesh3d", uid: color?.slice(1) ?? "field", ...coordinatesOf(part, spots), i, j, k, ...paint, ...look };
  });
  const dots = colouring.dots.filter((node) => !plane || plane.sign * (part.coordinates[plane.axis][node] - plane.position) <= 0);
  spots.push(dots.map((node) => atNode(node)));
  const marker = { size: 5, color: dots.map((node) => colouring.colourAt(node)) };
  traces.push({ type: "scatter3d", uid: "dots", mode: "markers", ...coordinatesOf(part, spots.at(-1)), marker, hoverinfo: "none" });
  const scene = sceneOf(part, colouring, cameraFor(plane));
  const layout = { scene, font: FONT, showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: revision };
  await Plotly.react(drawing, traces, layout, plotConfig({ plotGlPixelRatio: Math.min(2, devicePixelRatio) }));
  return (point) => spots[point.curveNumber]?.[point.pointNumber];
}
