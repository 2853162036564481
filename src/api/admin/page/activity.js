// Who uses the bandwidth, and the latest pulls.
import { get } from "./api.js";
import { bytes, card, choice, count, duration, element, link, note, noted, short, show, table, time } from "./parts.js";

const MEASURES = { served: "By bytes served", fetched: "By bytes fetched", misses: "By misses", pulls: "By pulls" };
const COLUMNS = ["Served", "Fetched", "Misses", "Pulls"];

/** @type {(row: any) => string[]} */
const tally = (row) => [bytes(row.served_bytes), bytes(row.fetched_bytes), count(row.misses), count(row.pulls)];

/** @type {(row: any) => HTMLElement} */
const imageLink = ({ image, repository }) => link(image.replace(/@.*/, (digest) => `@${short(digest.slice(1))}`), "repository", { name: repository });

/** @type {(pulls: any[]) => HTMLElement} */
function recentPulls(pulls) {
  const showsClients = pulls.some((pull) => pull.client);
  const miss = ({ digest, fetched_bytes, reason }) => `${short(digest)}: ${reason.replace("_", " ")}, ${bytes(fetched_bytes)}`;
  const row = (pull) => [
    imageLink(pull),
    time(pull.time),
    ...(showsClients ? [pull.client] : []),
    element("span", pull.failure ? "down" : "", noted(duration(pull.seconds), ...[pull.running && "running", pull.failure].filter(Boolean))),
    bytes(pull.served_bytes),
    noted(count(pull.misses), ...pull.missed.map(miss)),
  ];
  return table(["Image", "When", ...(showsClients ? ["Client"] : []), "Took", "Served", "Misses"], pulls.map(row), "Nothing has been pulled since layby started.");
}

/** @type {import("./parts.js").View} */
export function activity(query) {
  const by = Object.hasOwn(MEASURES, query.get("by")) ? query.get("by") : "served";
  const [leaders, recent] = [element("div", "pair"), element("div", "")];

  async function refresh() {
    const [{ since, images, clients }, { pulls }] = await Promise.all([get("top", { by, n: 10 }), get("pulls", { n: 50 })]);
    const title = (name) => [name, element("small", "", `since ${time(since)}`)];
    show(
      leaders,
      card(title("Images"), table(["Image", ...COLUMNS], images.map((row) => [imageLink(row), ...tally(row)]), "None.")),
      card(title("Clients"), clients ? table(["Client", ...COLUMNS], clients.map((row) => [row.client, ...tally(row)]), "None.") : note("Only admins see clients.")),
    );
    show(recent, card("Recent pulls", recentPulls(pulls)));
  }
  return { frame: [choice("activity", "by", by, MEASURES), leaders, recent], refresh };
}
