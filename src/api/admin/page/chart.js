// A chart of bytes over time, with axes, and the values under the pointer.
import { bytes, element, show, time } from "./parts.js";

const [HEIGHT, LEFT, TOP, BOTTOM] = [160, 68, 8, 140];

/** @type {(tag: string, attributes: Record<string, any>, text?: string) => SVGElement} */
function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.textContent = text;
  return node;
}

/** The top of an axis: a round number of bytes, KiB or MiB, whose half is round too.
 * @type {(peak: number) => number} */
function ceiling(peak) {
  const unit = 1024 ** Math.floor(Math.log2(Math.max(peak, 1)) / 10);
  return unit * [2, 4, 6, 10, 20, 40, 60, 100, 200, 400, 600, 1024].find((step) => step * unit >= peak);
}

/** `labels` names each series by its class.
 * @type {(labels: Record<string, string>, unit: string) => {node: HTMLElement, draw: (times: number[], series: Record<string, number[]>) => void}} */
export function chart(labels, unit) {
  const [svg, readout] = [shape("svg", { role: "img", "aria-label": Object.values(labels).join(" and ") }), element("div", "bar readout")];
  const cursor = shape("line", { class: "cursor", y1: TOP, y2: BOTTOM });
  let pointer = null;

  function draw(times, series) {
    const width = svg.clientWidth - 2;
    const [top, span] = [ceiling(Math.max(...Object.values(series).flat())), Math.max(1, times.at(-1) - times[0])];
    const x = (moment) => LEFT + ((moment - times[0]) / span) * (width - LEFT);
    const y = (value) => BOTTOM - (value / top) * (BOTTOM - TOP);
    const format = span > 2 * 86400 ? { month: "short", day: "numeric" } : { timeStyle: span > 600 ? "short" : "medium" };
    const axes = ["start", "middle", "end"].flatMap((anchor, half) => {
      const [value, moment] = [(top * half) / 2, times[0] + (span * half) / 2];
      return [
        shape("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
        shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, bytes(value) + unit),
        shape("text", { x: x(moment), y: HEIGHT - 4, "text-anchor": anchor }, new Date(moment * 1000).toLocaleString([], format)),
      ];
    });
    const lines = Object.entries(series).flatMap(([name, values]) => {
      const points = values.map((value, at) => `${x(times[at])},${y(value)}`).join(" ");
      return [shape("polygon", { class: name, points: `${LEFT},${BOTTOM} ${points} ${x(times.at(-1))},${BOTTOM}` }), shape("polyline", { class: name, points })];
    });
    svg.replaceChildren(...axes, ...lines, cursor);

    const point = () => {
      const gaps = times.map((moment) => Math.abs(x(moment) - pointer));
      const at = gaps.indexOf(Math.min(...gaps));
      const key = ([name, label]) => element("span", `key ${name}`, pointer === null ? label : `${bytes(series[name][at])}${unit} ${label}`);
      ["x1", "x2"].forEach((end) => cursor.setAttribute(end, pointer === null ? -1 : x(times[at])));
      show(readout, ...Object.entries(labels).map(key), element("span", "dim last", pointer === null ? "" : time(times[at])));
    };
    svg.onpointermove = svg.onpointerdown = svg.onpointerleave = (event) => {
      pointer = event.type === "pointerleave" ? null : event.clientX - svg.getBoundingClientRect().left;
      point();
    };
    point();
  }
  return { node: element("div", "", svg, readout), draw };
}
