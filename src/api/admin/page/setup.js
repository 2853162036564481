// The settings that point each kind of client at this mirror, for every upstream.
import { button, card, element, note, show } from "./parts.js";

/** @type {(file: string, text: string) => HTMLElement} */
function snippet(file, text) {
  const code = element("pre", "", text);
  // The clipboard needs HTTPS or localhost, so the text is selected as well.
  const copy = button("Copy", () => {
    getSelection().selectAllChildren(code);
    navigator.clipboard?.writeText(text);
  });
  return element("div", "", element("p", "bar", copy, element("small", "", file)), code);
}

/** @type {(status: any) => HTMLElement[]} */
function clients({ registry, upstreams }) {
  const { host, protocol } = new URL(registry);
  if (!upstreams.length) return [card("No upstream is configured", note(`Push and pull images as ${host}/NAME.`))];
  const mirrorsHub = upstreams[0].name === "docker.io";
  const byName = upstreams.slice(mirrorsHub ? 1 : 0).map(({ prefix }) => `docker pull ${host}/${prefix}/NAME`);
  const hosts = ({ name }) => snippet(`/etc/containerd/certs.d/${name}/hosts.toml`, `[host."${registry}"]\ncapabilities = ["pull", "resolve"]`);
  const mirror = ({ name, prefix }) => `[[registry]]\nlocation = "${name}"\n[[registry.mirror]]\nlocation = "${host}/${prefix}"\ninsecure = ${protocol === "http:"}`;
  const buildkit = upstreams.map(({ name }) => `[registry."${name}"]\nmirrors = ["${host}"]`).concat(protocol === "http:" ? [`[registry."${host}"]\nhttp = true`] : []);
  return [
    card(
      "dockerd",
      ...(mirrorsHub ? [snippet("/etc/docker/daemon.json", `{"registry-mirrors": [\n  "${registry}"\n]}`)] : []),
      ...(byName.length ? [snippet("dockerd mirrors only Docker Hub, so name layby for the others", byName.join("\n"))] : []),
    ),
    card("containerd", ...upstreams.map(hosts)),
    card("podman and CRI-O", snippet("/etc/containers/registries.conf", upstreams.map(mirror).join("\n\n"))),
    card("BuildKit", snippet("/etc/buildkit/buildkitd.toml", buildkit.join("\n\n"))),
  ];
}

/** @type {import("./parts.js").View} */
export function setup() {
  const cards = element("div", "pair");
  return { frame: [cards], refresh: async (status) => show(cards, ...clients(status)) };
}
