// The line charts that charts.py describes, and what all drawings share.
// Plotly reads markup and templates in any text, so it gets only numbers and fdal's own words.

const FONT = { family: "system-ui, sans-serif", size: 12, color: "#1d2733" };
const MOST_TICKS = 6;
const LINE_COLOUR = "#2166ac";

function plotConfig(more) {
  return { displayModeBar: false, responsive: true, showTips: false, ...more };
}

function figure(value, digits = 6) {
  if (!Number.isFinite(value)) return "unknown";
  const rounded = Number(value.toPrecision(digits));
  return rounded && (Math.abs(rounded) < 1e-4 || Math.abs(rounded) >= 1e6) ? rounded.toExponential() : String(rounded);
}

function drawChart(element) {
  const { x, y, captions, breaks, logarithmic } = JSON.parse(element.dataset.line);
  const starts = [0, ...breaks];
  const traces = starts.map((start, piece) => {
    const own = (values) => values.slice(start, starts[piece + 1]);
    return {
      x: own(x),
      y: own(y),
      text: own(captions).map((value) => figure(value)),
      mode: captions.length ? "lines+markers+text" : "lines+markers",
      textposition: "top center",
      cliponaxis: false,
      line: { color: LINE_COLOUR },
      hovertemplate: "%{x:.6~g}, %{y:.6~g}<extra></extra>",
    };
  });
  const [xaxis, yaxis] = logarithmic.map((isLog) => ({
    type: isLog ? "log" : "linear",
    exponentformat: "e",
    automargin: true,
    fixedrange: true,
    zeroline: false,
    nticks: MOST_TICKS,
  }));
  const known = y.filter((value) => value !== null);
  if (known.every((value) => figure(value) === figure(known[0])) && known[0]) yaxis.range = [0, 2 * known[0]].sort((a, b) => a - b);
  if (x.every(Number.isInteger) && Math.max(...x) - Math.min(...x) < MOST_TICKS && !logarithmic[0]) xaxis.dtick = 1;
  const layout = { xaxis, yaxis, font: FONT, showlegend: false, margin: { l: 50, r: 20, t: 20, b: 24 } };
  return Plotly.newPlot(element, traces, layout, plotConfig());
}
