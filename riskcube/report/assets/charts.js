"use strict";
// Charts as inline SVG. Text is only ever set as text.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const money = new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });

function make(tag, attributes = {}, ...children) {
  const drawn = ["svg", "g", "line", "path", "rect", "circle", "text", "title"].includes(tag);
  const node = drawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function ticks(low, high) {
  const rough = (high - low || 1) / 5;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((multiple) => multiple * unit >= rough);
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, i) => (first + i) * step);
}

// An empty plot. x runs from 0 to 1; `bend` shapes the vertical axis, whose grid is at `levels`.
function plot(block, levels, bend = (value) => value) {
  const width = Math.max(Math.min(block.wide ? 1180 : 580, innerWidth - 60), 280);
  const [height, left, right, top, bottom] = [230, 48, 34, 16, 24];
  const [low, high] = [bend(levels[0]), bend(levels.at(-1))];
  const x = (share) => left + share * (width - left - right);
  const y = (value) => height - bottom - ((bend(value) - low) / (high - low)) * (height - top - bottom);
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": block.title });
  for (const level of levels) {
    svg.append(
      make("line", { class: "grid", x1: x(0), x2: x(1), y1: y(level), y2: y(level) }),
      make("text", { x: left - 6, y: y(level) + 4, "text-anchor": "end" }, compact.format(level)),
    );
  }
  const label = (share, text) =>
    svg.append(make("text", { x: x(share), y: height - 6, "text-anchor": "middle" }, text));
  const bar = (from, to, value, style, hint) => {
    const box = { x: x(from), width: x(to) - x(from) - 1, y: y(value), height: y(0) - y(value) };
    svg.append(make("rect", { class: style, ...box }, make("title", {}, hint)));
  };
  return { svg, x, y, label, bar, width };
}

function legend(series) {
  const mark = (style) => make("b", { class: style }, { marks: "●", dashed: "┅" }[style] ?? "■");
  const keys = series.map((one) => make("span", {}, mark(one.style), one.name));
  return make("div", { class: "legend" }, ...keys);
}

function levelsOf(series) {
  const values = series.flatMap((one) => one.values);
  return ticks(values.reduce((a, b) => Math.min(a, b), 0), values.reduce((a, b) => Math.max(a, b), 0));
}

// Counts are on a square-root scale, so that the few scenarios of the tail can be seen.
function histogram(block) {
  const { counts, tail, span: [low, high], measure } = block;
  const roots = ticks(0, Math.sqrt(Math.max(...counts))).filter(Number.isInteger);
  if (roots.at(-1) ** 2 < Math.max(...counts)) roots.push(roots.at(-1) + 1);
  const { svg, x, y, label, bar } = plot(block, roots.map((root) => root ** 2), Math.sqrt);
  const share = (loss) => (loss - low) / (high - low);
  counts.forEach((count, i) => {
    const span = [i / counts.length, (i + 1) / counts.length];
    if (count) bar(...span, count, "line", `${count} scenarios`);
    if (tail[i]) bar(...span, tail[i], "marks", `${tail[i]} in the tail`);
  });
  for (const loss of ticks(low, high)) if (low <= loss && loss <= high) label(share(loss), compact.format(loss));
  svg.append(make("path", { class: "dashed", d: `M${x(share(measure[1]))} ${y(0)}V12` }));
  const keys = [
    { name: "Scenarios (square-root scale)", style: "line" },
    { name: "Tail", style: "marks" },
    { name: `${measure[0]} ${money.format(measure[1])}`, style: "dashed" },
  ];
  return [svg, legend(keys)];
}

function lines(block, dates) {
  const { svg, x, y, label, width } = plot(block, levelsOf(block.series));
  const share = (i) => (dates.length > 1 ? i / (dates.length - 1) : 0.5);
  const every = Math.ceil(dates.length / Math.floor(width / 110));
  dates.forEach((date, i) => i % every || label(share(i), date));
  for (const { name, values, style } of block.series) {
    let path = "";
    values.forEach((value, i) => {
      if (value === null) return;
      const [cx, cy] = [x(share(i)), y(value)];
      path += `${(values[i - 1] ?? null) === null ? "M" : "L"}${cx} ${cy}`;
      if (style === "marks" || (style !== "dashed" && dates.length <= 60)) {
        const hint = make("title", {}, `${name}, ${dates[i]}: ${money.format(value)}`);
        svg.append(make("circle", { class: style, cx, cy, r: style === "marks" ? 4 : 2.2 }, hint));
      }
    });
    if (style !== "marks") svg.append(make("path", { class: style, d: path }));
  }
  return [svg, legend(block.series)];
}

function bars(block) {
  const { svg, label, bar, width } = plot(block, levelsOf(block.series));
  const slot = 1 / block.labels.length;
  const every = Math.ceil(48 / (slot * (width - 82)));
  block.labels.forEach((text, i) => {
    if (i % every === 0) label((i + 0.5) * slot, text.length > 8 ? `${text.slice(0, 7)}…` : text);
    block.series.forEach(({ name, values, style }, side) => {
      const from = (i + 0.15 + 0.35 * side) * slot;
      bar(from, from + 0.35 * slot, values[i], style, `${text}, ${name}: ${money.format(values[i])}`);
    });
  });
  return [svg, legend(block.series)];
}
