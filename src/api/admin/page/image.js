// One image: its platforms, layers, signatures and history, and what an admin can do to it.
import { get, post } from "./api.js";
import { address, badge, button, bytes, card, element, link, noted, short, show, table, time } from "./parts.js";

/** @type {(manifest: any) => HTMLElement} */
function platform({ platform: name, digest, state, layers }) {
  const rows = layers.map((layer) => [short(layer.digest), bytes(layer.size), element("span", layer.held ? "whole" : "absent", layer.held ? "yes" : "no")]);
  return card([name, badge(state), element("small", "", short(digest))], table(["Layer", "Size", "Held"], rows, state === "absent" ? "Its manifest is not held." : "No layers."));
}

/** @type {(image: any) => HTMLElement[]} */
function background({ attachments, history, annotations, digest, last_whole }) {
  const attached = attachments.map((item) => [item.type ?? "unknown", short(item.digest), short(item.subject)]);
  const use = (seen) => ({ [last_whole]: "served in an outage", [digest]: "current" })[seen] ?? "–";
  const versions = history.map((seen) => [short(seen.digest), time(seen.first_seen), use(seen.digest)]);
  return [
    card("Signatures and other attachments", table(["Type", "Digest", "Attached to"], attached, "None are known here.")),
    card("History", table(["Digest", "First seen", "Use"], versions, "No other version is known.")),
    card("Annotations", table(["Name"], Object.entries(annotations).map(([key, value]) => [noted(key, value)]), "None.")),
  ];
}

/** @type {import("./parts.js").View} */
export function image(query) {
  const [name, tag] = [query.get("name") ?? "", query.get("tag") ?? ""];
  const reference = `${tag.includes(":") ? "@" : ":"}${tag}`;
  const [summary, actions, outcome] = [element("p", "dim"), element("span", "bar"), element("span", "")];
  const [platforms, details] = [element("div", "pair"), element("div", "pair")];
  outcome.role = "status";

  /** @type {(label: string, call: string, order: object) => HTMLElement} */
  function action(label, call, order) {
    return button(label, async () => {
      if (call === "evict" && !confirm(`Drop ${name}${reference} from the cache?`)) return;
      show(outcome, "Working…");
      try {
        const { warning, kept_by_pins } = await post(call, order);
        show(outcome, warning ?? (kept_by_pins ? `Some of it stays, because it is pinned: ${kept_by_pins.join(", ")}` : "Done."));
        if (call === "evict" && !kept_by_pins) location.hash = address("repository", { name });
        else dispatchEvent(new Event("refresh"));
      } catch (error) {
        show(outcome, element("span", "down", error.message));
      }
    });
  }

  async function refresh() {
    const found = await get("image", { repository: name, tag });
    const order = { image: found.image };
    const pin = found.pinned ? action("Unpin", "unpin", order) : action("Pin", "warm", { ...order, pin: true });
    show(actions, ...(found.can_change && found.source === "cached" ? [action("Warm", "warm", order), pin, action("Evict", "evict", order)] : []));
    show(summary, `${found.digest} · ${bytes(found.size)} · ${found.pinned ? "pinned" : found.source} · last pull ${time(found.last_pull)}`);
    show(platforms, ...found.manifests.map(platform));
    show(details, ...background(found));
  }
  const title = element("span", "", link(name, "repository", { name }), reference);
  return { frame: [card(title, summary, element("p", "bar", actions, outcome)), platforms, details], refresh, pause: 15000 };
}
