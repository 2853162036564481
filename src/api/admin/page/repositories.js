// The table of repositories with the pins, and one repository's images.
import { get } from "./api.js";
import { address, button, bytes, card, count, element, link, noted, short, show, table, time, wholeness } from "./parts.js";

const ROWS = 25;
const COLUMNS = { repository: "Repository", size: "Size", pulls: "Pulls", last_use: "Last use" };

/** @type {(pins: any[]) => HTMLElement} */
function pinTable(pins) {
  const row = (pin) => [
    noted(pin.tag ? link(`${pin.repository}:${pin.tag}`, "image", { name: pin.repository, tag: pin.tag }) : pin.repository, short(pin.digest)),
    wholeness(pin),
    bytes(pin.size),
    time(pin.pinned_until, "unpinned"),
  ];
  return table(["Image", "Whole for", "Size", "Until"], pins.map(row), "Nothing is pinned.");
}

/** @type {import("./parts.js").View} */
export function repositories(query) {
  let state = { search: query.get("search") ?? "", sort: query.get("sort") ?? "repository", offset: Number(query.get("offset")) || 0 };
  const [list, pins] = [element("div", ""), element("div", "")];
  const search = Object.assign(element("input", "last"), { type: "search", placeholder: "Search", ariaLabel: "Search repositories", value: state.search });
  search.oninput = () => change({ search: search.value, offset: 0 });

  /** @type {(changes: object) => void} */
  function change(changes) {
    state = { ...state, ...changes };
    history.replaceState(null, "", location.origin + location.pathname + address("repositories", state));
    dispatchEvent(new Event("refresh"));
  }

  /** Names begin with the first, and figures with the largest.
   * @type {(column: [string, string]) => HTMLElement} */
  function head([key, label]) {
    const first = key === "repository" ? key : `-${key}`;
    const reversed = first === key ? `-${key}` : key;
    const arrow = { [key]: " ↑", [`-${key}`]: " ↓" }[state.sort] ?? "";
    return button(label + arrow, () => change({ sort: state.sort === first ? reversed : first, offset: 0 }));
  }

  async function refresh() {
    const asked = state;
    const [{ total, repositories: rows }, pinned] = await Promise.all([get("overview", { ...state, n: ROWS }), get("pins", { search: state.search })]);
    if (asked !== state) return;
    if (state.offset && !rows.length) return change({ offset: 0 });
    const row = ({ repository, source, size, pulls, last_use }) => [
      element("span", "", link(repository, "repository", { name: repository }), element("span", "dim", source === "pushed" ? " pushed" : "")),
      bytes(size),
      count(pulls),
      time(last_use),
    ];
    const turn = (label, step, disabled) => Object.assign(button(label, () => change({ offset: Math.max(0, state.offset + step) })), { disabled });
    const end = state.offset + rows.length;
    const pager = [turn("Previous", -ROWS, !state.offset), turn("Next", ROWS, end >= total), `${count(state.offset + 1)} to ${count(end)} of ${count(total)}`];
    show(list, table(Object.entries(COLUMNS).map(head), rows.map(row), "None."), element("div", "bar", ...(total ? pager : [])));
    show(pins, pinTable(pinned.pins));
  }
  return { frame: [card(["Repositories", search], list), card("Pins", pins)], refresh, pause: 5000 };
}

/** @type {import("./parts.js").View} */
export function repository(query) {
  const [name, list] = [query.get("name") ?? "", element("div", "")];
  const row = (tag) => [
    noted(link(tag.tag === tag.digest ? "No tag" : tag.tag, "image", { name, tag: tag.tag }), short(tag.digest)),
    wholeness(tag),
    bytes(tag.size),
    tag.pinned ? "pinned" : tag.source,
    time(tag.last_pull),
  ];
  async function refresh() {
    const [{ tags }, { images }] = await Promise.all(["tags", "untagged"].map((call) => get(call, { repository: name })));
    show(list, table(["Tag", "Whole for", "Size", "Kept as", "Last pull"], [...tags, ...images].map(row), "No images."));
  }
  return { frame: [card(name, list)], refresh, pause: 30000 };
}
