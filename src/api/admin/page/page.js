// Chooses the view by the address, keeps it fresh, and shows who is signed in.
import { activity } from "./activity.js";
import { get, signIn } from "./api.js";
import { image } from "./image.js";
import { overview } from "./overview.js";
import { button, element, show } from "./parts.js";
import { repositories, repository } from "./repositories.js";
import { setup } from "./setup.js";

const VIEWS = { overview, activity, repositories, repository, image, setup };
const USUAL_PAUSE = 2000;

/** @type {(id: string) => HTMLElement} */
const place = (id) => document.getElementById(id);

let view, timer;
/** Counts the refreshes, so that only the latest reports and plans the next. */
let round = 0;

/** @type {(viewer: any) => void} */
function showViewer({ user, can_sign_in }) {
  // A cancelled login leaves things as they were.
  const ask = button("Sign in", () => signIn().then(open, () => {}));
  show(place("viewer"), user ? element("span", "dim", `Signed in as ${user}`) : can_sign_in ? ask : "");
}

async function refresh() {
  const [own, began] = [++round, performance.now()];
  let problem = "";
  clearTimeout(timer);
  try {
    const [status] = await Promise.all([get("status"), get("viewer").then(showViewer)]);
    show(place("version"), status.version);
    place("replica").hidden = !status.is_replica;
    await view.refresh(status);
  } catch (error) {
    problem = error instanceof TypeError ? "layby does not answer." : error.message;
  }
  if (own !== round) return;
  show(place("problem"), problem);
  // A slow answer is asked for less often, and a hidden page asks nothing.
  timer = setTimeout(() => document.hidden || refresh(), Math.max(view.pause ?? USUAL_PAUSE, 4 * (performance.now() - began)));
}

function open() {
  const [, asked, query] = location.hash.match(/^#?([^?]*)\??(.*)/);
  const usual = new URLSearchParams(location.search).has("search") ? "repositories" : "overview";
  const name = Object.hasOwn(VIEWS, asked) ? asked : usual;
  const tab = name === "repository" || name === "image" ? "repositories" : name;
  document.querySelectorAll("nav a").forEach((link) => (link.ariaCurrent = link.hash === `#${tab}` ? "page" : null));
  view = VIEWS[name](new URLSearchParams(query || location.search));
  document.querySelector("main").replaceChildren(...view.frame);
  refresh();
}

addEventListener("hashchange", open);
addEventListener("refresh", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
open();
