// Calls to the admin API.

/** The address has no login in it, since `fetch` refuses one that has. */
const BASE = new URL("api/v1/", location.origin + location.pathname);

/** With this header a refusal carries no challenge, so the browser does not ask for a password unbidden. */
const QUIETLY = { "X-Requested-With": "page" };

/** @type {(call: string, options: RequestInit) => Promise<any>} */
async function send(call, options) {
  const reply = await fetch(new URL(call, BASE), options);
  const body = await reply.json().catch(() => null);
  if (!reply.ok) throw new Error(body?.errors?.[0].message ?? `layby answered ${reply.status}`);
  return body;
}

/** @type {(call: string, query?: Record<string, any>) => Promise<any>} */
export const get = (call, query = {}) => send(`${call}?${new URLSearchParams(query)}`, { headers: QUIETLY });

/** @type {(call: string, order: object) => Promise<any>} */
export const post = (call, order) => send(call, { method: "POST", headers: QUIETLY, body: JSON.stringify(order) });

/** @type {() => Promise<void>} */
export const signIn = () => send("login", {});
