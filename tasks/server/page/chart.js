// The distribution of profit and loss, before and after.

import { brief, filled, whole } from "./common.js";

const HEIGHT = 190;
const EDGE = { left: 38, right: 10, top: 22, bottom: 24 };

const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function ticks(low, high, about) {
  const rough = (high - low) / about;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((times) => times * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

// Heights go by the square root, or the few scenarios that set the margin would not be seen.
export function histogram({ edges, before, after }, { width, compared, measure, name }) {
  const [low, high, base] = [edges[0], edges.at(-1), HEIGHT - EDGE.bottom];
  const most = Math.max(...after, ...(compared ? before : []));
  const x = (profit) => EDGE.left + ((profit - low) / (high - low)) * (width - EDGE.left - EDGE.right);
  const y = (count) => base - Math.sqrt(count / most) * (base - EDGE.top);
  const label = `Profit and loss by scenario, from ${whole(low)} to ${whole(high)}`;
  const levels = [1, 10, 50, 100, 250, 500, 1000, 5000].filter((count) => count <= most);
  const bars = after.map((count, bin) => {
    const [from, to] = [edges[bin], edges[bin + 1]];
    const box = { x: x(from) + 0.5, width: x(to) - x(from) - 1, y: y(count), height: base - y(count) };
    const was = compared ? ` (${before[bin]} before)` : "";
    return svg("rect", { ...box, class: from < -measure ? "tail" : "after" },
      svg("title", {}, `${whole(from)} to ${whole(to)}: ${count} scenarios${was}`));
  });
  const outline = before.map((count, bin) => `V${y(count)}H${x(edges[bin + 1])}`).join("");
  const mark = x(Math.max(-measure, low));
  return svg("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": label },
    [0, ...levels].map((count) => [
      svg("line", { class: "grid", x1: EDGE.left, x2: width - EDGE.right, y1: y(count), y2: y(count) }),
      count > 0 && svg("text", { x: EDGE.left - 6, y: y(count) + 4, "text-anchor": "end" }, whole(count)),
    ]),
    bars,
    compared && svg("path", { class: "before", d: `M${x(low)},${base}${outline}V${base}` }),
    ticks(low, high, width / 80).map((profit) =>
      svg("text", { x: x(profit), y: HEIGHT - 6, "text-anchor": "middle" }, brief(profit))),
    measure > 0 && [
      svg("line", { class: "mark", x1: mark, x2: mark, y1: 17, y2: base }),
      svg("text", { class: "mark", x: Math.min(mark + 6, width - 240), y: 13 }, `${name} ${whole(measure)}`),
    ]);
}
