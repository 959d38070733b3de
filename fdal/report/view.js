// Connects the controls to the drawing, and starts the page. The body's `data-state` is "busy", "ready" or "failed".

const JUST_INSIDE = 1e-7; // Of the part's extent. A plane on its outermost face would leave nothing.

const control = (name) => document.getElementById(name);

class View {
  picked = null; // The place that is coloured alone.
  ranges = null; // Of a 2D view's axes, once the user has moved them.
  isFlat = null; // Of what is drawn. It is null if the next drawing starts anew.
  isDrawing = false;
  isStale = false;

  constructor(part) {
    this.part = part;
    this.drawing = control("drawing");
    const on = (name, event, change) =>
      control(name)?.addEventListener(event, () => {
        change?.();
        this.update();
      });
    for (const name of ["case", "form", "cut", "flip", "glass", "regions"]) on(name, "change");
    on("position", "input");
    on("colour", "change", () => (this.picked = null));
    on("to-mark", "click", () => this.moveToMark());
    on("reset", "click", () => this.reset());
    new ResizeObserver(() => {
      if (this.width === this.drawing.clientWidth) return;
      this.ranges = null;
      this.update();
    }).observe(this.drawing);
  }

  get fields() {
    return this.part.cases[control("case")?.value ?? 0];
  }

  get plane() {
    if (!control("cut")?.value) return null;
    const axis = Number(control("cut").value);
    const [low, high] = this.part.box[axis];
    const share = Math.max(JUST_INSIDE, Math.min(1 - JUST_INSIDE, control("position").valueAsNumber));
    const sign = Math.sign(EYE["xyz"[axis]]) * (control("flip").checked ? -1 : 1);
    return { axis, position: low + share * (high - low), sign };
  }

  get colouring() {
    const name = control("colour").value;
    if (name in SCALES) return byField(this.part, this.fields, name);
    if (name === "binding") return byBinding(this.part, this.fields);
    return byPlace(this.part, this.fields, name, this.picked, (place) => {
      this.picked = place;
      this.update();
    });
  }

  // Plotly notes a turn only as the button is released, and would undo no more than it has noted.
  reset() {
    this.ranges = this.isFlat = null;
  }

  moveToMark() {
    const [{ axis }, [first]] = [this.plane, this.colouring.marks];
    const [low, high] = this.part.box[axis];
    if (first && low < high) control("position").value = (first.at[axis] - low) / (high - low);
  }

  // Changes that come during a drawing give one more.
  async update() {
    this.isStale = true;
    if (this.isDrawing) return;
    this.isDrawing = true;
    document.body.dataset.state = "busy";
    try {
      while (this.isStale) {
        await new Promise((resolve) => setTimeout(resolve));
        this.isStale = false;
        await this.draw();
      }
      document.body.dataset.state = "ready";
    } catch (error) {
      showFailure(error);
    } finally {
      this.isDrawing = false;
    }
  }

  async draw() {
    const { part, plane, colouring, drawing } = this;
    const boxes = control("regions")?.querySelectorAll("input");
    const shown = part.zones.map((regions) => !boxes || regions.every((region) => boxes[region].checked));
    const isFlat = part.box.length === 2 && control("form")?.value !== "solid";
    const isNew = isFlat !== this.isFlat;
    if (isNew) Plotly.purge(drawing);
    [this.isFlat, this.width] = [isFlat, drawing.clientWidth];
    if (control("cutting")) control("cutting").hidden = !plane;
    if (plane) control("plane").textContent = `x${plane.axis + 1} = ${formatPoint(part, [plane.position]).slice(1, -1)}`;
    control("legend").replaceChildren(...colouring.legend);
    control("readout").textContent = "";
    const revision = `${plane?.axis} ${plane?.sign}`;
    const choices = { shown, plane, revision, glass: control("glass")?.checked, ranges: this.ranges };
    this.spotOf = await (isFlat ? drawFlat : drawSolid)(drawing, part, colouring, choices);
    if (isNew) this.listen();
  }

  listen() {
    const { drawing } = this;
    const read = ({ points: [point] }) => {
      const spot = this.spotOf(point);
      control("readout").textContent = spot ? describe(this.part, this.fields, spot) : "";
    };
    drawing.on("plotly_hover", read);
    drawing.on("plotly_click", read);
    drawing.on("plotly_unhover", () => (control("readout").textContent = ""));
    drawing.on("plotly_relayout", (changes) => {
      if (!this.isFlat || !Object.keys(changes).some((key) => key.includes("axis.range"))) return;
      this.ranges = [drawing.layout.xaxis, drawing.layout.yaxis].map((axis) => [...axis.range]);
      this.update();
    });
  }
}

function showFailure(error) {
  document.body.dataset.state = "failed";
  const text = `This browser could not draw all of the page (${error.message}). Its figures are not affected.`;
  (control("stage") ?? document.querySelector("main")).before(element("p", "warning", text));
  console.error(error);
}

async function start() {
  document.body.dataset.state = "busy";
  await Promise.all([...document.querySelectorAll(".chart")].map(drawChart));
  const part = await readPart();
  if (part) await new View(part).update();
  else document.body.dataset.state = "ready";
}

start().catch(showFailure);
