// Links the panels. Bokeh selects within one data source, but here a unit is a point in
// one view, a line in another and a step of a curve in a third, so the nearest mark is found here.
"use strict";

const REACH = 14; // pixels
const DRAG = 4;
const { charts, names } = JSON.parse(document.getElementById("content").textContent);
const tooltip = document.getElementById("tooltip");
const selection = document.getElementById("selection");
const selected = new Set();
const drawn = [];

// Each line or cloud of a panel that stands for units, with the rows and the words for its i-th point.
function tracesOf(panel) {
  const unit = (row) => `unit ${names[row]}`;
  const whole = (x, y, row) => ({ x, y, joined: true, row, rowsAt: () => [row], noteAt: () => unit(row) });
  return panel.marks.flatMap((mark) => {
    const { x, y, name, joins, rows, readings } = mark;
    if (joins) return [{ x, y, joined: true, name, rowsAt: (i) => joins.rows[i], noteAt: (i) => joins.notes[i] }];
    if (mark.row !== undefined) return [whole(x, y, mark.row)];
    if (!rows) return [];
    if (mark.kind === "Paths") return rows.map((row, path) => whole(xOfPath(mark, path), y[path], row));
    return [{ x, y, joined: false, name, readings, rowsAt: (i) => [rows[i]], noteAt: (i) => unit(rows[i]) }];
  });
}

function distanceToSegment([ax, ay], [bx, by]) {
  const along = -(ax * (bx - ax) + ay * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2) || 0;
  const share = Math.min(1, Math.max(0, along));
  return [Math.hypot(ax + share * (bx - ax), ay + share * (by - ay)), share];
}

function nearest({ view, traces }, event) {
  const { left, top } = view.el.getBoundingClientRect();
  const { x_scale, y_scale, bbox } = view.frame;
  const [sx, sy] = [event.clientX - left, event.clientY - top];
  let best = null;
  if (sx < bbox.left - DRAG || sx > bbox.right + DRAG || sy < bbox.top || sy > bbox.bottom) return best;
  for (const trace of traces) {
    let before = null;
    trace.y.forEach((y, i) => {
      const here = y === null ? null : [x_scale.compute(trace.x[i]) - sx, y_scale.compute(y) - sy];
      if (here) {
        const [distance, share] = distanceToSegment(here, (trace.joined && before) || here);
        if (distance <= (best?.distance ?? REACH)) best = { distance, trace, i: share > 0.5 ? i - 1 : i };
      }
      before = here;
    });
  }
  return best;
}

function describe(panel, { trace, i }) {
  const rounded = (value) => (Number.isInteger(value) ? value : +value.toPrecision(4));
  const x = `${panel.x.name === "m" ? "m" : panel.x.whole_label} = ${trace.readings?.[i] ?? rounded(trace.x[i])}`;
  const y = panel.y.ticks ? "" : `${panel.y.whole_label} = ${rounded(trace.y[i])}`;
  const lines = [trace.noteAt(i), trace.name, x, y];
  return lines.filter(Boolean).join("\n");
}

function hover(one, event) {
  const hit = event.buttons ? null : nearest(one, event);
  tooltip.hidden = !hit;
  if (!hit) return;
  tooltip.textContent = describe(one.panel, hit);
  tooltip.style.left = `${Math.min(event.clientX + 14, innerWidth - tooltip.offsetWidth - 20)}px`;
  tooltip.style.top = `${Math.min(event.clientY + 14, innerHeight - tooltip.offsetHeight - 4)}px`;
}

function highlight({ traces, lines, points }) {
  const followed = traces.filter((trace) => selected.has(trace.row));
  lines.data = { xs: followed.map((trace) => numbers(trace.x)), ys: followed.map((trace) => numbers(trace.y)) };
  const spots = { x: [], y: [] };
  for (const trace of traces.filter(({ row }) => row === undefined)) {
    trace.y.forEach((y, i) => {
      if (y === null || !trace.rowsAt(i).some((row) => selected.has(row))) return;
      spots.x.push(trace.x[i]);
      spots.y.push(y);
    });
  }
  points.data = spots;
}

function select(rows, adding) {
  const undoing = rows.every((row) => selected.has(row)) && (adding || rows.length === selected.size);
  if (!adding) selected.clear();
  for (const row of rows) undoing ? selected.delete(row) : selected.add(row);
  drawn.forEach(highlight);
  for (const button of document.querySelectorAll("button.unit")) {
    button.setAttribute("aria-pressed", selected.has(+button.dataset.row));
  }
  selection.hidden = !selected.size;
  selection.firstChild.textContent = `Selected: ${[...selected].map((row) => names[row]).join(", ")}`;
}

function listen(one, host) {
  const { x_range, y_range } = one.view.model;
  let pressed = null;
  host.addEventListener("pointermove", (event) => hover(one, event));
  host.addEventListener("pointerleave", () => (tooltip.hidden = true));
  host.addEventListener("pointerdown", (event) => (pressed = event), true);
  host.addEventListener("click", (event) => {
    if (pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > DRAG) return;
    const hit = nearest(one, event);
    if (hit) select(hit.trace.rowsAt(hit.i), event.shiftKey);
  });
  host.addEventListener("dblclick", () => {
    x_range.setv({ start: one.panel.x.limits[0], end: one.panel.x.limits[1] });
    y_range.setv({ start: one.panel.y.limits[0], end: one.panel.y.limits[1] });
  });
}

for (const button of document.querySelectorAll("button.unit")) {
  button.addEventListener("click", (event) => select([+button.dataset.row], event.shiftKey));
}
selection.lastChild.addEventListener("click", () => select([], false));
addEventListener("keydown", (event) => event.key === "Escape" && select([], false));
