// Reads the data that view.py packs, and says what lies at a spot of the part.
//
// A spot is { nodes, weights, group }: a point between some nodes, on a group of faces or inside a zone.

const OUTSIDE = -1;

async function unpackBytes(text) {
  const binary = atob(text);
  const packed = new Uint8Array(binary.length);
  for (let at = 0; at < binary.length; at++) packed[at] = binary.charCodeAt(at);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const bytes = new Uint8Array(planes.length);
  const count = planes.length / 4;
  for (let plane = 0; plane < 4; plane++) {
    for (let at = 0; at < count; at++) bytes[4 * at + plane] = planes[plane * count + at];
  }
  return bytes.buffer;
}

async function unpack(data) {
  if (data === null || typeof data !== "object") return data;
  if ("floats" in data) {
    return new Float64Array(new Float32Array(await unpackBytes(data.floats))).map((v) => data.origin + data.scale * v);
  }
  if ("steps" in data) {
    const values = new Int32Array(await unpackBytes(data.steps));
    for (let at = 1; at < values.length; at++) values[at] += values[at - 1];
    return values;
  }
  for (const key of Object.keys(data)) data[key] = await unpack(data[key]);
  return data;
}

async function readPart() {
  const part = await unpack(JSON.parse(document.getElementById("part-data").textContent));
  if (!part) return null;
  part.box = part.coordinates.map((values) => [
    values.reduce((a, b) => Math.min(a, b)),
    values.reduce((a, b) => Math.max(a, b)),
  ]);
  part.size = Math.max(...part.box.map(([low, high]) => high - low));
  part.insides = part.zones.map((_, zone) => ({ zone, beyond: OUTSIDE, faces: [] }));
  return part;
}

function valueAt(values, { nodes, weights }) {
  let sum = 0;
  for (let at = 0; at < nodes.length; at++) if (weights[at]) sum += weights[at] * values[nodes[at]];
  return sum;
}

function nearestNode({ nodes, weights }) {
  return nodes[weights.indexOf(Math.max(...weights))];
}

function formatPoint(part, point) {
  const step = 10 ** (Math.floor(Math.log10(part.size)) - 4);
  return `(${point.map((value) => Number((Math.round(value / step) * step).toPrecision(12))).join(", ")})`;
}

// The lines of text for a spot. `fields` is a load case, or undefined for a bare part.
function describe(part, fields, spot) {
  const lines = [];
  if (spot.group) {
    lines.push(spot.group.faces.map((face) => part.faceNames[face]).join("; "));
    const regions = part.zones[spot.group.zone].map((region) => part.regionNames[region]);
    if (regions.length) lines.push(`in ${regions.join("; ")}`);
  }
  if (fields) {
    lines.push(`${part.titles.state} = ${figure(valueAt(fields.state.values, spot))}`);
    const control = valueAt(fields.control.values, spot);
    if (!Number.isNaN(control)) lines.push(`${part.titles.control} = ${figure(control)}`);
    lines.push(part.binding[fields.binding.values[nearestNode(spot)] - 1]);
  }
  lines.push(`at ${formatPoint(part, part.coordinates.map((values) => valueAt(values, spot)))}`);
  return lines.filter(Boolean).join("\n");
}
