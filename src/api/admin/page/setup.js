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
function clients({ registry, upstreams: all, patterns }) {
  const upstreams = all.filter((upstream) => !upstream.is_by_pattern);
  const { host, protocol } = new URL(registry);
  if (!upstreams.length && !patterns.length) return [card("No upstream is configured", note(`Push and pull images as ${host}/NAME.`))];
  const mirrorsHub = upstreams[0]?.name === "docker.io";
  const byName = upstreams.slice(mirrorsHub ? 1 : 0).map(({ prefix }) => `docker pull ${host}/${prefix}/NAME`);
  if (patterns.length) byName.push(`docker pull ${host}/REGISTRY/NAME  # for ${patterns.join(", ")}`);
  const hostsFile = `[host."${registry}"]\ncapabilities = ["pull", "resolve"]\ndial_timeout = "1000ms"`;
  const hosts = ({ name }) => snippet(`/etc/containerd/certs.d/${name}/hosts.toml`, hostsFile);
  const command = (client) => snippet("As root, or write by hand what follows", `layby setup ${client} --mirror ${registry}`);
  const daemon = { ...(mirrorsHub && { "registry-mirrors": [registry] }), ...(protocol === "http:" && { "insecure-registries": [host] }) };
  // The name by which a client means every other registry.
  const orAny = (name) => upstreams.concat(patterns.length ? [{ name }] : []);
  const k3s = orAny("*").map(({ name }) => `  "${name}":\n    endpoint:\n      - "${registry}"`);
  const mirror = ({ name, prefix }) => `[[registry]]\nlocation = "${name}"\n[[registry.mirror]]\nlocation = "${host}/${prefix}"\ninsecure = ${protocol === "http:"}`;
  const buildkit = upstreams.map(({ name }) => `[registry."${name}"]\nmirrors = ["${host}"]`).concat(protocol === "http:" ? [`[registry."${host}"]\nhttp = true`] : []);
  return [
    card(
      "dockerd",
      command("docker"),
      snippet("/etc/docker/daemon.json", JSON.stringify(daemon, null, 2)),
      note("From version 28, dockerd with the containerd image store also reads containerd's hosts.toml files, in /etc/docker/certs.d."),
      ...(byName.length ? [snippet("Any other dockerd mirrors only Docker Hub, so name layby for the rest", byName.join("\n"))] : []),
    ),
    card("containerd", command("containerd"), ...orAny("_default").map(hosts)),
    card("podman and CRI-O", command("podman"), snippet("/etc/containers/registries.conf.d/layby.conf", upstreams.map(mirror).join("\n\n"))),
    card("BuildKit", command("buildkit"), snippet("/etc/buildkit/buildkitd.toml", buildkit.join("\n\n"))),
    card("k3s", command("k3s"), snippet("/etc/rancher/k3s/registries.yaml", ["mirrors:", ...k3s].join("\n"))),
  ];
}

/** @type {import("./parts.js").View} */
export function setup() {
  const cards = element("div", "pair");
  return { frame: [cards], refresh: async (status) => show(cards, ...clients(status)) };
}
