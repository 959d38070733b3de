// Draws a 2D part as an image of what is in view, which is made again after each zoom.
// `drawFlat` returns the function that gives the spot for a point that Plotly reports.

const FLAT_MARGIN = { l: 56, r: 12, t: 12, b: 44 };
const ROOM = 0.06; // Of the part's size, around it.
const LONGEST = 8; // A part whose sides have a greater ratio is stretched to this.
const EDGE_PIXELS = 2; // Half the width of a boundary's line.
const ON_THE_EDGE = -1e-9; // The least weight of a corner, for a pixel in a triangle.

// The ranges of the axes that show the whole part.
function wholeRanges(part, width, height) {
  const lengths = part.box.map(([low, high]) => high - low);
  const stretch = lengths.map((length) => Math.max(1, part.size / LONGEST / length));
  const pixel = (1 + 2 * ROOM) * Math.max((stretch[0] * lengths[0]) / width, (stretch[1] * lengths[1]) / height);
  return part.box.map(([low, high], axis) => {
    const half = (pixel * [width, height][axis]) / stretch[axis] / 2;
    return [(low + high) / 2 - half, (low + high) / 2 + half];
  });
}

// Which cell, and which boundary's edge, lies under each pixel.
class Raster {
  constructor(part, shown, ranges, width, height) {
    Object.assign(this, { part, width, height });
    this.steps = ranges.map(([low, high], axis) => (high - low) / [width, height][axis]);
    this.origins = ranges.map(([low], axis) => low + this.steps[axis] / 2);
    [this.x, this.y] = part.coordinates.map((values, axis) => values.map((v) => (v - this.origins[axis]) / this.steps[axis]));
    this.cells = new Int32Array(width * height).fill(-1);
    this.edges = this.cells.slice();
    part.cellZones.forEach((zone, cell) => shown[zone] && this.fill(cell));
    part.faceGroups.forEach((number, edge) => {
      const group = part.groups[number];
      if (shown[group.zone] && (group.beyond === OUTSIDE || group.faces.length)) this.trace(edge);
    });
  }

  around(nodes, reach, visit) {
    const [xs, ys] = [this.x, this.y].map((values) => nodes.map((node) => values[node]));
    const [left, right] = [Math.max(0, Math.ceil(Math.min(...xs) - reach)), Math.min(this.width - 1, Math.max(...xs) + reach)];
    const top = Math.min(this.height - 1, Math.max(...ys) + reach);
    for (let row = Math.max(0, Math.ceil(Math.min(...ys) - reach)); row <= top; row++) {
      for (let column = left; column <= right; column++) visit(column, row, row * this.width + column);
    }
  }

  inCell([a, b, c], column, row) {
    const { x, y } = this;
    const area = (x[b] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (y[b] - y[a]);
    const second = ((column - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (row - y[a])) / area;
    const third = ((x[b] - x[a]) * (row - y[a]) - (column - x[a]) * (y[b] - y[a])) / area;
    return [1 - second - third, second, third];
  }

  onEdge([a, b], column, row) {
    const [dx, dy] = [this.x[b] - this.x[a], this.y[b] - this.y[a]];
    const share = Math.max(0, Math.min(1, ((column - this.x[a]) * dx + (row - this.y[a]) * dy) / (dx * dx + dy * dy)));
    return [1 - share, share];
  }

  fill(cell) {
    const nodes = this.part.cells.map((column) => column[cell]);
    this.around(nodes, 0, (column, row, pixel) => {
      if (Math.min(...this.inCell(nodes, column, row)) >= ON_THE_EDGE) this.cells[pixel] = cell;
    });
  }

  trace(edge) {
    const nodes = this.part.faces.map((column) => column[edge]);
    this.around(nodes, EDGE_PIXELS, (column, row, pixel) => {
      const spot = { nodes, weights: this.onEdge(nodes, column, row) };
      if (Math.hypot(valueAt(this.x, spot) - column, valueAt(this.y, spot) - row) <= EDGE_PIXELS) this.edges[pixel] = edge;
    });
  }

  spot(column, row) {
    const { part } = this;
    const [cell, edge] = [this.cells[row * this.width + column], this.edges[row * this.width + column]];
    if (edge >= 0) {
      const nodes = part.faces.map((own) => own[edge]);
      return { nodes, weights: this.onEdge(nodes, column, row), group: part.groups[part.faceGroups[edge]] };
    }
    if (!(cell >= 0)) return null;
    const nodes = part.cells.map((own) => own[cell]);
    return { nodes, weights: this.inCell(nodes, column, row), group: part.insides[part.cellZones[cell]] };
  }

  image(valueOf) {
    return Array.from({ length: this.height }, (_, row) =>
      Array.from({ length: this.width }, (_, column) => {
        const spot = this.spot(column, row);
        const value = spot ? valueOf(spot) : NaN;
        return Number.isNaN(value) ? null : value;
      }),
    );
  }
}

// A field lies over a grey image of the part, which shows where it has no value.
function flatImages(raster, colouring) {
  const [[x0, y0], [dx, dy]] = [raster.origins, raster.steps];
  const common = { type: "heatmap", x0, y0, dx, dy, showscale: false, hoverinfo: "none", hoverongaps: false };
  const palette = colouring.palette?.length > 1 ? colouring.palette : [GREY, GREY];
  const numberOf = (spot) => (colouring.values ? 0 : palette.indexOf(colouring.colourAt(nearestNode(spot), spot.group)));
  const images = [{ ...common, z: raster.image(numberOf), zmin: 0, zmax: palette.length - 1, colorscale: plotlyScale(palette) }];
  if (colouring.values) {
    const [zmin, zmax] = colouring.range;
    const z = raster.image((spot) => valueAt(colouring.values, spot));
    images.push({ ...common, z, zmin, zmax, colorscale: colouring.scale, hoverinfo: "skip" });
  }
  return images;
}

async function drawFlat(drawing, part, colouring, { shown, ranges }) {
  const width = Math.max(1, drawing.clientWidth - FLAT_MARGIN.l - FLAT_MARGIN.r);
  const height = Math.max(1, drawing.clientHeight - FLAT_MARGIN.t - FLAT_MARGIN.b);
  ranges ??= wholeRanges(part, width, height);
  const raster = new Raster(part, shown, ranges, width, height);
  const [x, y] = part.coordinates.map((values) => colouring.dots.map((node) => values[node]));
  const marker = { size: 7, color: colouring.dots.map((node) => colouring.colourAt(node)) };
  const dots = { type: "scatter", mode: "markers", x, y, marker, hoverinfo: "skip" };
  const [xaxis, yaxis] = ranges.map((range, axis) => ({
    range: [...range],
    title: { text: `x${axis + 1}${part.axisymmetric ? [", the radius", ", along the axis"][axis] : ""}` },
    exponentformat: "e",
    zeroline: false,
  }));
  const annotations = colouring.marks.map((own) => ({ ...annotation(own), x: own.at[0], y: own.at[1] }));
  const axisLine = { type: "line", x0: 0, x1: 0, yref: "paper", y0: 0, y1: 1, line: { width: 1, dash: "dashdot" } };
  const shapes = part.axisymmetric ? [axisLine] : [];
  const layout = { xaxis, yaxis, annotations, shapes, font: FONT, showlegend: false, margin: FLAT_MARGIN, dragmode: "pan" };
  await Plotly.react(drawing, [...flatImages(raster, colouring), dots], layout, plotConfig({ scrollZoom: true, doubleClick: false }));
  return ({ pointNumber: [row, column] }) => raster.spot(column, row);
}
