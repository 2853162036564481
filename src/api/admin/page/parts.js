// The pieces that views are made of. Everything from the server goes in as text nodes, never as markup.

/** @typedef {Node|string} Child */
/** A view makes its frame once, and returns it with the function that fills it again and again.
 * @typedef {(query: URLSearchParams) => {frame: Child[], refresh: (status: any) => Promise<void>, pause?: number}} View */

/** Characters that would reorder or hide the text around them. */
const CONTROLS = /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;

/** @type {(child: Child) => Child} */
const plain = (child) => (typeof child === "string" ? child.replace(CONTROLS, (char) => `\\u{${char.charCodeAt(0).toString(16)}}`) : child);

/** @type {(tag: string, className: string, ...children: Child[]) => any} */
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.map(plain));
  return node;
}

/** Leaves the place alone if nothing has changed, so that a refresh keeps the focus and the selection.
 * @type {(place: Element, ...children: Child[]) => void} */
export function show(place, ...children) {
  const fresh = element("div", "", ...children);
  if (fresh.innerHTML !== place.innerHTML) place.replaceChildren(...fresh.childNodes);
}

/** @type {(title: Child|Child[], ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) => element("section", "", element("h2", "", ...[title].flat()), ...children);

/** @type {(text: string) => HTMLElement} */
export const note = (text) => element("p", "dim", text);

/** @type {(main: Child, ...notes: string[]) => HTMLElement} */
export const noted = (main, ...notes) => element("span", "", main, ...notes.map((text) => element("small", "", text)));

/** @type {(state: string) => HTMLElement} */
export const badge = (state) => element("span", state, state.replace("_", " "));

/** @type {(text: string, onclick: () => void) => HTMLButtonElement} */
export const button = (text, onclick) => Object.assign(element("button", "", text), { onclick });

/** @type {(view: string, query: Record<string, any>) => string} */
export const address = (view, query) => `#${view}?${new URLSearchParams(query)}`;

/** @type {(text: string, view: string, query: Record<string, any>) => HTMLElement} */
export const link = (text, view, query) => Object.assign(element("a", "", text), { href: address(view, query) });

/** Buttons that each show the view again with another value of one parameter.
 * @type {(view: string, key: string, current: string, labels: Record<string, string>) => HTMLElement} */
export function choice(view, key, current, labels) {
  const option = ([value, label]) => Object.assign(button(label, () => (location.hash = address(view, { [key]: value }))), { ariaPressed: value === current });
  return element("div", "bar", ...Object.entries(labels).map(option));
}

/** @type {(heads: Child[], rows: Child[][], empty: string) => HTMLElement} */
export function table(heads, rows, empty) {
  const cell = (content, at) => {
    const node = element("td", (content.textContent ?? content).length <= 24 ? "short" : "", content);
    node.dataset.head = heads[at].textContent ?? heads[at];
    return node;
  };
  const head = element("thead", "", element("tr", "", ...heads.map((name) => element("th", "", name))));
  const body = element("tbody", "", ...rows.map((cells) => element("tr", "", ...cells.map(cell))));
  return rows.length ? element("table", "", head, body) : note(empty);
}

/** @type {(count: ?number) => string} */
export function bytes(count) {
  if (count === null) return "–";
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${Number((count / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(value: number) => string} */
export const count = (value) => value.toLocaleString();

/** @type {(digest: ?string) => string} */
export const short = (digest) => digest?.slice(0, 19) ?? "";

/** @type {(seconds: ?number, otherwise?: string) => string} */
export const time = (seconds, otherwise = "–") => (seconds ? new Date(seconds * 1000).toLocaleString([], { dateStyle: "short", timeStyle: "medium" }) : otherwise);

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Number((seconds / size).toFixed(seconds < 10 ? 3 : 0))} ${unit}`;
}

/** @type {(image: any) => HTMLElement} */
export function wholeness({ whole, partial, absent, last_whole }) {
  const lists = { partial, absent, "in an outage": last_whole ? [short(last_whole)] : [] };
  const notes = Object.entries(lists).filter(([, names]) => names.length);
  return noted(whole.join(", ") || "–", ...notes.map(([label, names]) => `${label}: ${names.join(", ")}`));
}
