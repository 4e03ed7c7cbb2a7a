// Fits the charts and tables to the width of the page. A folded figure is drawn when it is opened.
"use strict";

const RIGHT_MARGIN = 14;
const KEY_HEIGHT = 120;
const main = document.querySelector("main");
const outerWidthOf = (panel) => leftMargin(panel) + panel.size[0] + RIGHT_MARGIN;

// The margin of labels past the end of the axis keeps its pixels, up to half of what there is.
function narrowed(panel, room) {
  const [full, height] = panel.size;
  const width = room - leftMargin(panel) - RIGHT_MARGIN;
  if (width >= full) return panel;
  if (panel.x.end === null) return { ...panel, size: [width, Math.min(height, width)] };
  const { limits: [left, right], end } = panel.x;
  const wanted = (full * (right - end)) / (right - left);
  const margin = Math.min(wanted, width / 2);
  const shrink = (width - margin) / (full - wanted);
  const stretch = (x) => (Array.isArray(x) ? x.map(stretch) : x > end ? end + (x - end) / shrink : x);
  const x = { ...panel.x, limits: [left, left + ((end - left) * width) / (width - margin)] };
  const marks = panel.marks.map((mark) => ({ ...mark, x: stretch(mark.x) }));
  if (!panel.same_scale) return { ...panel, x, marks, size: [width, height] };

  // A map keeps its shape, and its key the spacing of its lines.
  const [bottom, top] = panel.y.limits;
  const tall = Math.max(KEY_HEIGHT, Math.round(height * shrink));
  const lower = (y) => (Array.isArray(y) ? y.map(lower) : top - (top - y) / shrink);
  const resized = (mark) =>
    ["Key", "Swatch"].includes(mark.role) ? { ...mark, y: lower(mark.y) } : { ...mark, size: mark.size * Math.sqrt(shrink) };
  const y = { ...panel.y, limits: [top - ((top - bottom) * tall) / (height * shrink), top] };
  return { ...panel, x, y, marks: marks.map(resized), size: [width, tall] };
}

// A matrix that is too wide becomes a run of panels, each with its own axes.
function fitted({ panels, columns }, room) {
  const widthOfMatrix = panels.slice(-columns).reduce((sum, panel) => sum + (panel ? outerWidthOf(panel) : 0), 0);
  if (panels.includes(null) && widthOfMatrix <= room) return panels;
  const alone = (panel) => ({ ...panel, x: { ...panel.x, bare: false }, y: { ...panel.y, bare: false } });
  return panels.filter(Boolean).map((panel) => narrowed(alone(panel), room));
}

function append(parent, className, text = "") {
  return parent.appendChild(Object.assign(document.createElement("div"), { className, textContent: text }));
}

async function drawChart(element, chart) {
  const panels = fitted(chart, main.clientWidth);
  if (panels.includes(null)) {
    element.classList.add("matrix");
    element.style.gridTemplateColumns = `repeat(${chart.columns}, max-content)`;
  }
  for (const panel of panels) {
    const cell = append(element, "panel");
    if (!panel) continue;
    append(cell, "panel-title", panel.title).style.paddingLeft = `${leftMargin(panel)}px`;
    const host = append(cell, "plot");
    const one = { panel, traces: tracesOf(panel), ...(await drawPanel(panel, host)) };
    drawn.push(one);
    listen(one, host);
    if (selected.size) highlight(one);
    await new Promise((resume) => setTimeout(resume)); // the page can be read while the rest is drawn
  }
  element.dataset.ready = "true";
}

function fitTables() {
  for (const table of document.querySelectorAll("table")) {
    const figure = table.parentElement;
    const overflows = () => table.offsetWidth > figure.clientWidth;
    table.classList.remove("stacked");
    figure.style.flexBasis = "";
    if (overflows()) figure.style.flexBasis = "100%";
    if (overflows()) table.classList.add("stacked");
  }
}

async function drawAll() {
  const open = [];
  for (const [number, element] of document.querySelectorAll(".chart").entries()) {
    const draw = () => drawChart(element, charts[number]);
    const fold = element.closest("details");
    if (fold) fold.addEventListener("toggle", draw, { once: true });
    else open.push(draw);
  }
  fitTables();
  for (const draw of open) await draw();
  fitTables();
  document.body.dataset.ready = "true";
}

addEventListener("resize", fitTables);
addEventListener("toggle", fitTables, true);
Bokeh.set_log_level("warn");
drawAll();
