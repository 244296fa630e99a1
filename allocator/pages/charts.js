// Draws charts in the house style. Needs plotly.js and page.css.
//
// Fairgate.draw(element, chart) takes the fields of Chart in blocks.py, and `x_type`: "linear", "date" or
// "category". Only `series` is required. Call it again on the same element to update the chart in place.
// Fairgate.layout(), .config, .colour(name) and .text(label) are there for a chart drawn with Plotly directly.
"use strict";

window.Fairgate = (() => {
  const PALETTE = ["blue", "orange", "green", "red", "purple", "sky", "yellow", "grey"];
  const DASHES = ["solid", "dot", "dashdot"];
  const PATTERNS = ["", "/", "."];
  const PRINT_WIDTH = 680;
  const LONGEST_TICK = 32;

  const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

  // Plotly reads labels as a subset of HTML, links included, and hover labels as templates.
  const text = (label) => String(label).replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);

  const config = {
    displaylogo: false,
    responsive: true,
    showTips: false,
    // Named one by one, so that no version of Plotly can add a button that uploads the chart.
    modeBarButtons: [["toImage", "resetScale2d"]],
  };

  function layout() {
    const axis = () => ({
      automargin: true,
      gridcolor: colour("grid"),
      linecolor: colour("rule"),
      zeroline: false,
      separatethousands: true,
      exponentformat: "none",
      ticklabelstandoff: 4,
      title: { standoff: 10, font: { size: 12 } },
    });
    return {
      height: 320,
      margin: { l: 8, r: 36, t: 16, b: 8 },
      modebar: { orientation: "v" }, // page.css puts it at the foot of the right margin.
      font: { family: colour("font"), size: 12, color: colour("muted") },
      paper_bgcolor: colour("paper"),
      plot_bgcolor: colour("paper"),
      colorway: PALETTE.map(colour),
      legend: { orientation: "h", x: 0, y: 1.04, yanchor: "bottom", traceorder: "normal" },
      hovermode: "x unified",
      hoverlabel: { bgcolor: colour("paper"), bordercolor: colour("rule"), namelength: -1, font: { color: colour("ink") } },
      uirevision: "kept", // An update leaves the reader's zoom and hidden series alone.
      xaxis: { ...axis(), showgrid: false, showline: true },
      yaxis: { ...axis(), rangemode: "tozero", hoverformat: ",.6~r" },
    };
  }

  function trace(chart, series, index) {
    const kind = series.kind ?? chart.kind ?? "line";
    const ink = colour(series.colour ?? PALETTE[index % PALETTE.length]);
    // Once the colours run out they come round again with another dash or pattern.
    const lap = series.colour ? 0 : Math.floor(index / PALETTE.length) % DASHES.length;
    const x = chart.x_type === "category" ? series.x.map(text) : series.x;
    const shared = { name: text(series.name), ...(chart.horizontal ? { x: series.y, y: x } : { x, y: series.y }) };
    if (kind === "bar") {
      const marker = { color: ink, pattern: { shape: series.dashed ? "/" : PATTERNS[lap] } };
      return { ...shared, type: "bar", orientation: chart.horizontal ? "h" : "v", marker };
    }
    if (kind === "dots") return { ...shared, type: "scatter", mode: "markers", marker: { color: ink, size: 6 } };
    // A point with no neighbour makes no line, so it needs a marker to be seen.
    const alone = series.y.map((y, at) => y != null && series.y[at - 1] == null && series.y[at + 1] == null);
    const drawn = {
      ...shared,
      type: "scatter",
      mode: alone.includes(true) ? "lines+markers" : "lines",
      marker: { color: ink, size: alone.map((is) => (is ? 6 : 0)), opacity: 1, line: { width: 0 } },
      line: {
        color: ink,
        width: kind === "area" ? 1 : 2,
        dash: series.dashed ? "dash" : DASHES[lap],
        shape: series.stepped ? "hv" : "linear",
      },
    };
    if (kind !== "area") return drawn;
    if (!chart.stacked) return { ...drawn, fill: "tozeroy", fillcolor: `${ink}33` };
    // In a stack, the outline of a series at zero would be drawn over the one beneath it.
    return { ...drawn, stackgroup: "all", fillcolor: `${ink}cc`, line: { ...drawn.line, width: 0 } };
  }

  // Levels are named in the legend, where two that are close together cannot overprint.
  function reference(chart, line, index) {
    const onX = line.axis === "x";
    const value = onX && chart.x_type === "category" ? text(line.value) : line.value;
    const upright = onX !== Boolean(chart.horizontal);
    const place = upright
      ? { xref: "x", x0: value, x1: value, yref: "paper", y0: 0, y1: 1 }
      : { yref: "y", y0: value, y1: value, xref: "paper", x0: 0, x1: 1 };
    const dash = ["6px,4px", "2px,3px", "8px,3px,2px,3px"][index % 3];
    const style = { color: colour(line.colour ?? "black"), width: 1.25, dash };
    return { type: "line", ...place, line: style, name: text(line.label), showlegend: true };
  }

  function axes(chart, base) {
    const names = { ...base.xaxis, type: chart.x_type ?? "linear" };
    const values = { ...base.yaxis, type: chart.logarithmic ? "log" : "linear" };
    names.title.text = text(chart.x_title ?? "");
    values.title.text = text(chart.y_title ?? "");
    if (chart.logarithmic) values.dtick = 1;
    const xs = [...new Set(chart.series.flatMap((series) => series.x))];
    if (chart.x_type === "date") {
      const wholeDays = xs.every((x) => x.length === 10);
      names.hoverformat = wholeDays ? "%a %-d %b %Y" : "%a %-d %b %Y, %H:%M:%S";
      names.tickformatstops = [
        { dtickrange: [null, 59999], value: "%H:%M:%S" },
        { dtickrange: [60000, 86399999], value: "%H:%M\n%-d %b %Y" },
        { dtickrange: [86400000, null], value: "%-d %b\n%Y" },
      ];
      // Around a lone moment Plotly would show a millisecond either side.
      if (!wholeDays && xs.length === 1) Object.assign(names, { tickvals: xs, tickformat: "%H:%M:%S<br>%-d %b %Y", tickformatstops: [] });
      if (wholeDays && xs.length <= 14) Object.assign(names, { tickvals: xs, tickformat: "%a<br>%-d %b", tickformatstops: [] });
    }
    if (chart.x_type === "category" && xs.length <= 60 && xs.some((x) => x.length > LONGEST_TICK)) {
      const short = (x) => (x.length > LONGEST_TICK ? `${x.slice(0, LONGEST_TICK - 1)}\u2026` : x);
      Object.assign(names, { tickvals: xs.map(text), ticktext: xs.map(short).map(text) });
    }
    if (!chart.horizontal) return { xaxis: names, yaxis: values };
    const rowHeight = 16 + 12 * (chart.stacked ? 1 : chart.series.length);
    const height = Math.max(180, 100 + xs.length * rowHeight);
    return { xaxis: values, yaxis: { ...names, autorange: "reversed" }, hovermode: "y unified", height };
  }

  function draw(element, chart) {
    const base = layout();
    const shapes = (chart.references ?? []).map((line, index) => reference(chart, line, index));
    const full = {
      ...base,
      ...axes(chart, base),
      shapes,
      barmode: chart.stacked ? "stack" : "group",
      bargap: 0.3,
      showlegend: chart.series.length + shapes.length > 1,
    };
    if (!chart.series.some((series) => series.x.length)) {
      const empty = { text: "Nothing to show", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 };
      Object.assign(full, { annotations: [empty], shapes: [], xaxis: { visible: false }, yaxis: { visible: false } });
    }
    element.style.height = `${full.height}px`;
    const traces = chart.series.map((series, index) => trace(chart, series, index));
    return Plotly.react(element, traces, { ...full, height: undefined, autosize: true }, config);
  }

  // Plotly follows the window's width, but not the paper's.
  function setWidth(width) {
    for (const element of document.querySelectorAll(".js-plotly-plot")) {
      Plotly.relayout(element, width ? { width } : { width: null, autosize: true });
    }
  }
  addEventListener("beforeprint", () => setWidth(PRINT_WIDTH));
  addEventListener("afterprint", () => setWidth(null));

  for (const data of document.querySelectorAll("script.chart-data")) {
    draw(data.previousElementSibling, JSON.parse(data.textContent));
  }

  return { draw, layout, config, colour, text };
})();
