// Draws one panel of marks with BokehJS. The user's words go only into text nodes and text glyphs.
"use strict";

const INK = "#222222";
const HIGHLIGHT = "#f0e442";
const FONT_SIZE = "11px";

// JSON has no NaN, which is what leaves a gap in a line.
const numbers = (values) => values.map((value) => value ?? NaN);
const xOfPath = (mark, path) => (Array.isArray(mark.x[0]) ? mark.x[path] : mark.x);
const leftMargin = (panel) => (panel.y.bare ? 10 : 72);
const fields = (...names) => Object.fromEntries(names.map((name) => [name, { field: name }]));
const table = (data) => new Bokeh.ColumnDataSource({ data });

const GLYPHS = {
  Line: (plot, mark) =>
    plot.line({
      ...fields("x", "y"),
      source: table({ x: numbers(mark.x), y: numbers(mark.y) }),
      line_color: mark.colour,
      line_width: mark.width,
      line_dash: mark.dashed ? [4, 3] : [],
    }),
  Paths: (plot, mark) =>
    plot.multi_line({
      ...fields("xs", "ys"),
      source: table({ xs: mark.y.map((_, path) => numbers(xOfPath(mark, path))), ys: mark.y.map(numbers) }),
      line_color: mark.colour,
      line_width: mark.width,
      line_alpha: mark.alpha,
    }),
  Band: (plot, mark) => {
    const defined = (values) => values.filter((_, i) => mark.low[i] !== null && mark.high[i] !== null);
    plot.varea({
      ...fields("x", "y1", "y2"),
      source: table({ x: defined(mark.x), y1: defined(mark.low), y2: defined(mark.high) }),
      fill_color: mark.colour,
      fill_alpha: mark.alpha,
    });
  },
  Points: (plot, mark) =>
    plot.scatter({
      ...fields("x", "y"),
      source: table({ x: numbers(mark.x), y: numbers(mark.y) }),
      marker: mark.marker,
      size: mark.size,
      line_color: mark.colour,
      fill_color: mark.colour,
      fill_alpha: mark.hollow ? 0 : 0.7,
    }),
  Labels: (plot, mark) =>
    plot.text({
      ...fields("x", "y", "text", "text_color"),
      source: table({ x: mark.x, y: mark.y, text: mark.texts, text_color: mark.colours }),
      text_font_size: FONT_SIZE,
      text_baseline: "middle",
    }),
};

function styleAxis(axis, wanted, length) {
  axis.axis_label = wanted.bare ? "" : wanted.label;
  axis.axis_label_text_font_style = "normal";
  axis.major_label_text_font_size = wanted.bare ? "0px" : FONT_SIZE;
  axis.minor_tick_line_color = null;
  axis.axis_line_color = axis.major_tick_line_color = "#7a7f87";
  if (wanted.end !== null) axis.bounds = [wanted.limits[0], wanted.end];
  if (wanted.ticks === null) {
    const desired_num_ticks = length > 200 ? 6 : 3;
    axis.ticker = new Bokeh.BasicTicker({ desired_num_ticks, min_interval: wanted.name === "m" ? 1 : 0 });
    if (wanted.name === "m") axis.formatter = new Bokeh.BasicTickFormatter({ use_scientific: false });
  } else {
    axis.ticker = new Bokeh.FixedTicker({ ticks: wanted.ticks.map(([at]) => at) });
    axis.major_label_overrides = new Map(wanted.ticks);
  }
}

// Returns Bokeh's view, and the two sources that draw the selected units.
async function drawPanel(panel, host) {
  const range = ({ limits: [start, end] }) => new Bokeh.Range1d({ start, end });
  const plot = Bokeh.Plotting.figure({
    frame_width: panel.size[0],
    frame_height: panel.size[1],
    x_range: range(panel.x),
    y_range: range(panel.y),
    min_border_left: leftMargin(panel),
    min_border_right: 12,
    outline_line_color: null,
    toolbar_location: null,
    tools: "box_zoom",
  });
  plot.grid.grid_line_color = null;
  styleAxis(plot.xaxis, panel.x, panel.size[0]);
  styleAxis(plot.yaxis, panel.y, panel.size[1]);
  for (const mark of panel.marks) GLYPHS[mark.kind](plot, mark);

  const lines = table({ xs: [], ys: [] });
  const points = table({ x: [], y: [] });
  plot.multi_line({ ...fields("xs", "ys"), source: lines, line_color: HIGHLIGHT, line_width: 7 });
  plot.multi_line({ ...fields("xs", "ys"), source: lines, line_color: INK, line_width: 2 });
  plot.scatter({ ...fields("x", "y"), source: points, size: 11, fill_color: HIGHLIGHT, line_color: INK, line_width: 2 });
  return { view: await Bokeh.Plotting.show(plot, host), lines, points };
}
