// How each choice colours the part, and its legend.
//
// A colouring has `values` at the nodes with their `range`, or else `colourAt(node, group)`, which is one of
// `palette`. Its `marks` are points with a text, and its `dots` are nodes that would be too small to see.

const GREY = "#cfd4da";
const SCALES = {
  state: ["#313695", "#4575b4", "#74add1", "#abd9e9", "#ffffbf", "#fee090", "#fdae61", "#f46d43", "#d73027", "#a50026"],
  control: ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#fde725"],
};
const BINDING_COLOURS = ["#d7191c", "#2166ac", "#c51b8a", "#1b7837", "#f6b44b", "#7fcdbb"];
const PLACE_COLOURS = [
  "#4e79a7", "#f28e2b", "#59a14f", "#e15759", "#b07aa1", "#edc948", "#17becf", "#9c755f", "#ff9da7", "#a0cbe8",
  "#8cd17d", "#d37295", "#b6992d", "#499894", "#ffbe7d", "#6a3d9a", "#d4a6c8", "#c7e020", "#1b4f72", "#8b1a1a",
];
const MOST_DOTS = 400;
const TICKS = 5;

function element(name, className, ...children) {
  const made = document.createElement(name);
  made.className = className;
  made.append(...children);
  return made;
}

function legendKey(colour, text, name = "span") {
  const swatch = element("span", "swatch");
  swatch.style.background = colour;
  return element(name, "", swatch, text);
}

function plotlyScale(colours) {
  return colours.map((colour, at) => [at / (colours.length - 1), colour]);
}

function mark(title, spot) {
  return { at: spot.at, text: `${title}: ${figure(spot.value)}` };
}

function byField(part, fields, name) {
  const { values, ends } = fields[name];
  const none = legendKey(GREY, name === "control" ? "no control here" : "no value");
  if (!ends.length) return { palette: [GREY], colourAt: () => GREY, marks: [], dots: [], legend: [none] };
  const [low, high] = ends.map((end) => end.value);
  const bar = element("div", "bar");
  bar.style.background = low < high ? `linear-gradient(to right, ${SCALES[name]})` : SCALES[name][0];
  const ticks = Array.from({ length: TICKS }, (_, at) => {
    const isEnd = at % (TICKS - 1) === 0;
    return element("span", "", figure(low + ((high - low) * at) / (TICKS - 1), isEnd ? 6 : 5));
  });
  const legend = [element("div", "scale", part.titles[name], bar, element("div", "ticks", ...ticks))];
  if (values.some(Number.isNaN)) legend.push(none);
  const marks =
    name === "state"
      ? [mark(part.titles.highest, ends[1])]
      : [mark("Strongest control", ends[Math.abs(low) > Math.abs(high) ? 0 : 1])];
  const range = [low, low < high ? high : low + (Math.abs(low) || 1)];
  return { values, range, scale: plotlyScale(SCALES[name]), marks, dots: [], legend };
}

function byBinding(part, fields) {
  const { values, focus } = fields.binding;
  const present = new Set(values);
  const keys = part.binding.flatMap((text, at) => (present.has(at + 1) ? [legendKey(BINDING_COLOURS[at], text)] : []));
  const held = [];
  values.forEach((value, node) => value && value <= part.ofTheState && held.push(node));
  const palette = [GREY, ...BINDING_COLOURS];
  return {
    palette,
    colourAt: (node) => palette[values[node]],
    marks: focus ? [mark("Binds most", focus)] : [],
    dots: held.length <= MOST_DOTS ? held : [],
    legend: [...keys, legendKey(GREY, "Nothing binds")],
  };
}

// A place that is `picked` in the legend is the only one with a colour.
function byPlace(part, fields, kind, picked, pick) {
  const names = kind === "faces" ? part.faceNames : part.regionNames;
  const colourOf = (place) => (place === undefined ? GREY : PLACE_COLOURS[place % PLACE_COLOURS.length]);
  const placesOf = (group) => (kind === "faces" ? group.faces : part.zones[group.zone]);
  const legend = names.map((name, place) => {
    const key = legendKey(colourOf(place), name, "button");
    key.title = "Show this one alone";
    key.setAttribute("aria-pressed", place === picked);
    key.onclick = () => pick(place === picked ? null : place);
    return key;
  });
  return {
    palette: [GREY, ...PLACE_COLOURS],
    colourAt: (_, group) => colourOf(picked === null ? placesOf(group).at(-1) : placesOf(group).find((p) => p === picked)),
    marks: fields?.state.ends.length ? [mark(part.titles.highest, fields.state.ends[1])] : [],
    dots: [],
    legend: names.length ? legend : ["The mesh tags none."],
  };
}

function annotation({ text }) {
  const box = { bgcolor: "rgba(255,255,255,0.9)", bordercolor: FONT.color, borderpad: 3 };
  return { text, ax: 20, ay: -50, ...box, arrowcolor: FONT.color, arrowhead: 6, arrowwidth: 1.5 };
}
