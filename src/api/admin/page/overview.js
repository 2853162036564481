// What layby has saved, how upstreams are doing, and how large the cache should be.
import { get } from "./api.js";
import { chart } from "./chart.js";
import { badge, bytes, card, choice, count, duration, element, note, noted, short, show, table, time } from "./parts.js";

const PERIODS = { hour: "Last hour", day: "Last day", month: "Last 30 days" };

/** @type {(period: any, status: any) => HTMLElement[]} */
function figures(period, { traffic, cache }) {
  const figure = (name, value, remark) => element("section", "", name, element("strong", "", value), element("small", "", remark));
  const asked = period.hits + period.misses;
  return [
    figure("Bandwidth saved", bytes(period.saved_bytes), `${bytes(traffic.saved_bytes)} in all`),
    figure("Served", bytes(period.served_bytes), `${bytes(period.fetched_bytes)} fetched`),
    figure("Pulls", count(period.pulls), `${count(period.hub_pulls_spared)} Docker Hub pulls spared`),
    figure("Hit ratio", asked ? `${Math.round((100 * period.hits) / asked)}%` : "–", `of ${count(asked)} requests`),
    figure("Cache", bytes(cache.bytes), `of ${bytes(cache.limit_bytes)}, ${count(cache.entries)} entries`),
  ];
}

/** @type {(status: any) => HTMLElement[]} */
function upstreamsAndDownloads({ upstreams, downloads }) {
  const upstreamRow = ({ name, state, last_error: error, quota_remaining, quota_limit }) => [
    noted(name, ...(error ? [`Last error, ${time(error.time)}: ${error.reason ?? error.cause}`] : [])),
    badge(state),
    quota_limit ? `${quota_remaining} of ${quota_limit}` : "–",
  ];
  const downloadRow = ({ repository, digest, received, size, clients }) => [
    noted(repository, short(digest)),
    noted(Object.assign(element("progress", ""), size ? { max: size, value: received } : {}), size ? `${bytes(received)} of ${bytes(size)}` : bytes(received)),
    count(clients),
  ];
  return [
    card("Upstreams", table(["Name", "State", "Pulls left"], upstreams.map(upstreamRow), "No upstream is configured.")),
    card("Downloads", table(["Blob", "Progress", "Clients"], downloads.map(downloadRow), "Nothing is being fetched.")),
  ];
}

/** The cards that are there only when something needs attention.
 * @type {(status: any) => HTMLElement[]} */
function warnings({ failed_warms, bypassed, held, blocks }) {
  const heldRow = ({ image, state, served, waiting, due, replaced }) => [
    noted(image, served ? `at ${short(served)}` : "refused meanwhile"),
    badge(state),
    waiting ? noted(short(waiting), `until ${time(due)}`, ...(replaced ? [`${replaced} replaced before it`] : [])) : "–",
  ];
  const warms = failed_warms.map((failed) => [noted(failed.image, failed.error), time(failed.time)]);
  const registries = (bypassed ?? []).map((row) => [row.registry, count(row.requests), time(row.last_use)]);
  return [
    held.length && card("Held back", table(["Tag", "Why", "Waiting"], held.map(heldRow), "")),
    blocks?.length && card("Blocked", table(["Digest", "Since"], blocks.map((block) => [short(block.digest), time(block.time)]), "")),
    warms.length && card("Scheduled warms that failed", table(["Image", "When"], warms, "")),
    registries.length && card("Asked for, and not mirrored", table(["Registry", "Requests", "Last"], registries, "")),
  ].filter(Boolean);
}

/** @type {(sizing: any, period: any) => HTMLElement[]} */
function cacheSize({ estimates, eviction_age_seconds: age, pinned_bytes, pushed_bytes, disk_free_bytes }, period) {
  const estimateRow = ({ scale, cache_bytes, hit_ratio }) => [
    `${bytes(cache_bytes)} (${{ 0.5: "half", 1: "now", 2: "twice" }[scale] ?? `${scale} times`})`,
    element("span", "", Object.assign(element("progress", ""), { value: hit_ratio }), ` ${(100 * hit_ratio).toFixed(1)}%`),
  ];
  const facts = [
    ["Fetched again after eviction", bytes(period.refetched_bytes)],
    ["Evicted entries had gone unused for", age === null ? "–" : duration(age)],
    ["Pinned", bytes(pinned_bytes)],
    ["Pushed", bytes(pushed_bytes)],
    ["Free on disk", bytes(disk_free_bytes)],
  ];
  return [
    card("Cache size", table(["With a cache of", "Bytes from cache"], estimates.map(estimateRow), "No layer has been served yet."), note("Estimated from how soon layers are used again.")),
    card("Storage", ...facts.map(([name, value]) => element("p", "bar", name, element("strong", "last", value)))),
  ];
}

/** @type {import("./parts.js").View} */
export function overview(query) {
  const period = Object.hasOwn(PERIODS, query.get("period")) ? query.get("period") : "hour";
  const [totals, attention, state, storage] = ["figures", "pair", "pair", "pair"].map((layout) => element("div", layout));
  const [traffic, savings] = [chart({ served: "to clients", fetched: "from upstream" }, "/s"), chart({ saved: "saved" }, "")];
  const charts = element("div", "pair", card("Traffic", traffic.node), card("Savings", savings.node));

  async function refresh(status) {
    show(totals, ...figures(status.periods[period], status));
    show(attention, ...warnings(status));
    show(state, ...upstreamsAndDownloads(status));
    const { samples } = await get("history", { period });
    const times = samples.map((sample) => sample.time);
    const rate = (key) => samples.map((sample, at) => (at ? (sample[key] - samples[at - 1][key]) / Math.max(1, times[at] - times[at - 1]) : 0));
    traffic.draw(times, { served: rate("served_bytes"), fetched: rate("fetched_bytes") });
    savings.draw(times, { saved: samples.map((sample) => Math.max(0, sample.saved_bytes - samples[0].saved_bytes)) });
    show(storage, ...cacheSize(await get("sizing"), status.periods[period]));
  }
  return { frame: [choice("overview", "period", period, PERIODS), totals, charts, attention, state, storage], refresh };
}
