// Everything from the server goes in as text nodes, never as markup.
"use strict";

const REPOSITORIES_SHOWN = 100;

/** @type {(tag: string, className: string, ...children: (Node|string)[]) => HTMLElement} */
function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** @type {(id: string, ...children: (Node|string)[]) => void} */
const show = (id, ...children) => document.getElementById(id).replaceChildren(...children);

/** @type {(count: number) => string} */
function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${Number((count / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(heads: string[], rows: (Node|string)[][], empty: string) => HTMLElement} */
function table(heads, rows, empty) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  return rows.length ? element("table", "", row("th", heads), ...rows.map((cells) => row("td", cells))) : element("p", "dim", empty);
}

/** @type {(call: string) => Promise<any>} */
async function get(call) {
  const reply = await fetch(`api/v1/${call}`);
  const body = reply.status === 204 ? null : await reply.json();
  if (!reply.ok) throw new Error(body.errors[0].message);
  return body;
}

/** @type {(id: string, times: number[], series: Record<string, number[]>, unit: string) => void} */
function chart(id, times, series, unit) {
  const make = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const top = Math.max(1, ...Object.values(series).flat());
  const span = Math.max(1, times.at(-1) - times[0]);
  const svg = make("svg");
  svg.setAttribute("viewBox", "0 -2 100 102");
  svg.setAttribute("preserveAspectRatio", "none");
  for (const [name, values] of Object.entries(series)) {
    const line = make("polyline");
    const points = values.map((value, at) => `${((times[at] - times[0]) / span) * 102 - 1},${100 - (value / top) * 100}`);
    line.setAttribute("points", `-1,100 ${points.join(" ")} 101,100`);
    line.setAttribute("class", name);
    svg.append(line);
  }
  show(id, element("small", "", `Peak ${bytes(top)}${unit}`), svg, element("small", "", `Last ${Math.ceil(span / 60)} min`));
}

/** @type {(samples: any[]) => void} */
function showHistory(samples) {
  const times = samples.map((sample) => sample.time);
  const rate = (key) => samples.map((sample, at) => (at ? (sample[key] - samples[at - 1][key]) / Math.max(1, times[at] - times[at - 1]) : 0));
  chart("traffic", times, { served: rate("served_bytes"), fetched: rate("fetched_bytes") }, "/s");
  chart("savings", times, { up: samples.map((sample) => sample.saved_bytes) }, "");
}

/** @type {(status: any) => void} */
function showStatus({ version, traffic, cache, downloads, upstreams }) {
  const figure = (name, value, note) => element("section", "", name, element("strong", "", value), element("small", "", note));
  const asked = traffic.hits + traffic.misses;
  show("version", version);
  show(
    "figures",
    figure("Bandwidth saved", bytes(traffic.saved_bytes), "since layby started"),
    figure("Hit ratio", asked ? `${Math.round((100 * traffic.hits) / asked)}%` : "–", `of ${asked} requests`),
    figure("Served", bytes(traffic.served_bytes), `${bytes(traffic.fetched_bytes)} fetched`),
    figure("Cache", bytes(cache.bytes), `of ${bytes(cache.limit_bytes)}, ${cache.entries} entries`),
  );
  const downloadRow = ({ repository, digest, received, size, clients }) => [
    element("span", "", repository, element("small", "", digest.slice(0, 19))),
    Object.assign(element("progress", ""), size ? { max: size, value: received } : {}),
    size ? `${bytes(received)} of ${bytes(size)}` : bytes(received),
    `${clients}`,
  ];
  show("downloads", table(["Blob", "Progress", "", "Clients"], downloads.map(downloadRow), "Nothing is being fetched."));
  const upstreamRow = ({ name, state, quota_remaining, quota_limit }) => [name, element("span", state, state), quota_limit ? `${quota_remaining} of ${quota_limit}` : "–"];
  show("upstreams", table(["Name", "State", "Pulls left"], upstreams.map(upstreamRow), "No upstream is configured."));
}

/** @type {(status: any) => void} */
function showSetup({ registry, upstreams }) {
  const { host, protocol } = new URL(registry);
  const name = upstreams[0]?.name ?? "docker.io";
  const snippet = (file, text) => {
    const [copy, code] = [element("button", "", "Copy"), element("pre", "", text)];
    // The clipboard needs HTTPS or localhost, so the text is selected as well.
    copy.onclick = () => {
      getSelection().selectAllChildren(code);
      navigator.clipboard?.writeText(text);
    };
    return element("div", "", copy, " ", element("small", "", file), code);
  };
  show(
    "setup",
    snippet("/etc/docker/daemon.json", `{"registry-mirrors": [\n  "${registry}"\n]}`),
    snippet(`/etc/containerd/certs.d/${name}/hosts.toml`, `[host."${registry}"]\ncapabilities = ["pull", "resolve"]`),
    snippet("/etc/containers/registries.conf", `[[registry]]\nlocation = "${name}"\n[[registry.mirror]]\nlocation = "${host}/${name}"\ninsecure = ${protocol === "http:"}`),
  );
}

/** @type {(error: Error) => void} */
const report = (error) => show("problem", error.message);

/** @type {(seconds: ?number, otherwise: string) => string} */
const time = (seconds, otherwise) => (seconds ? new Date(seconds * 1000).toLocaleString() : otherwise);

/** @type {(image: any) => HTMLElement} */
function platforms({ whole, partial, absent, last_whole }) {
  const note = (label, names) => (names.length ? [element("small", "", `${label}: ${names.join(", ")}`)] : []);
  const older = note("in an outage", last_whole ? [last_whole.slice(0, 19)] : []);
  return element("span", "", whole.join(", ") || "–", ...note("partial", partial), ...note("absent", absent), ...older);
}

/** @type {(pins: any[]) => void} */
function showPins(pins) {
  const pinRow = (pin) => [
    element("span", "", pin.tag ? `${pin.repository}:${pin.tag}` : pin.repository, element("small", "", pin.digest?.slice(0, 19) ?? "")),
    platforms(pin),
    bytes(pin.size),
    time(pin.pinned_until, "unpinned"),
  ];
  show("pins", table(["Image", "Whole for", "Size", "Until"], pins.map(pinRow), "Nothing is pinned."));
}

/** @type {(name: string, open: boolean) => HTMLElement} */
function repository(name, open) {
  const body = element("div", "");
  const tagRow = (tag) => [
    element("span", "", tag.tag, ...Object.entries(tag.annotations).map(([key, value]) => element("small", "", `${key}: ${value}`))),
    platforms(tag),
    bytes(tag.size),
    tag.pinned ? "pinned" : tag.source,
    time(tag.last_pull, "–"),
  ];
  const load = async () => {
    const { tags } = await get(`tags?repository=${encodeURIComponent(name)}`);
    body.replaceChildren(table(["Tag", "Whole for", "Size", "Kept as", "Last pull"], tags.map(tagRow), "No tags."));
  };
  const details = element("details", "", element("summary", "", name), body);
  details.ontoggle = () => details.open && load().catch(report);
  return Object.assign(details, { open });
}

async function showRepositories() {
  const search = document.getElementById("search").value;
  const query = `?search=${encodeURIComponent(search)}`;
  const [{ repositories }, { pins }] = await Promise.all([get(`repositories${query}`), get(`pins${query}`)]);
  if (search !== document.getElementById("search").value) return;
  showPins(pins);
  const hidden = repositories.length - REPOSITORIES_SHOWN;
  const note = hidden > 0 ? `${hidden} more; search to narrow the list.` : repositories.length ? "" : "None.";
  show("repositories", ...repositories.slice(0, REPOSITORIES_SHOWN).map((name) => repository(name, repositories.length <= 3)), element("small", "", note));
}

async function refresh() {
  const [status, history] = await Promise.all([get("status"), get("history")]);
  show("problem");
  showStatus(status);
  showHistory(history.samples);
  if (!document.getElementById("setup").hasChildNodes()) showSetup(status);
}

document.getElementById("search").value = new URLSearchParams(location.search).get("search") ?? "";
document.getElementById("search").oninput = () => showRepositories().catch(report);
document.getElementById("login").onclick = () => get("login").then(() => location.reload(), report);
showRepositories().catch(report);
(function poll() {
  refresh().catch(report).finally(() => setTimeout(poll, 2000));
})();
