//! Random rules, upstream lists and callers against a small model of who may read what, over every route.

use fastrand::Rng;
use serde_json::json;

use super::STORE;
use crate::support::logins::{private_upstream, rule};
use crate::support::*;

const UPSTREAMS: [&str; 3] = ["docker.io", "ghcr.io", "corp"];
/// What every upstream has.
const MIRRORED: [&str; 3] = ["library/app", "team/app", "hr/db"];
/// Pushed while there is no upstream, so each is stored under this very name.
const PUSHED: [&str; 3] = ["app", "team/app", "ghcr.io/hr/db"];
const PATTERNS: [&str; 9] =
    ["*", "app", "library/*", "team/*", "hr/*", "docker.io/*", "ghcr.io/*", "corp/*", "corp/team/*"];
const USERS: [&str; 2] = ["ann", "bo"];
/// Where callers mount into. Everyone who has a login may push there.
const SCRATCH: &str = "scratch";

#[derive(Debug)]
struct Rule {
    user: &'static str,
    pattern: &'static str,
    allow: &'static str,
}

#[derive(Debug)]
struct Settings {
    upstreams: Vec<&'static str>,
    private: Vec<&'static str>,
    is_open: bool,
    local_only: Option<&'static str>,
    rules: Vec<Rule>,
}

#[derive(Clone, Copy, Debug)]
struct Caller {
    user: Option<&'static str>,
    is_local: bool,
    uses_token: bool,
}

/// A repository that has content: pushed under a name, or at an upstream.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Content {
    Pushed(&'static str),
    Mirrored(&'static str, &'static str),
}

impl Content {
    fn all() -> impl Iterator<Item = Self> {
        let mirrored =
            UPSTREAMS.into_iter().flat_map(|upstream| MIRRORED.map(|name| Self::Mirrored(upstream, name)));
        PUSHED.into_iter().map(Self::Pushed).chain(mirrored)
    }

    fn image(self) -> Image {
        Image::single(Self::all().position(|other| other == self).unwrap() as u64, "amd64", &[10])
    }

    fn tag(self) -> &'static str {
        if matches!(self, Self::Pushed(_)) { "pushed" } else { "mirrored" }
    }
}

struct Readable {
    everywhere: Vec<Content>,
    /// Pulls also reach the mirrored side of a pushed repository by rights to an alias.
    by_v2: Vec<Content>,
}

fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}

impl Settings {
    fn random(random: &mut Rng) -> Self {
        let mut upstreams = UPSTREAMS.to_vec();
        random.shuffle(&mut upstreams);
        upstreams.truncate(random.usize(1..=3));
        let rule = |random: &mut Rng| {
            let user = random.choice(["ann", "bo", "anonymous"]).unwrap();
            let allowed = ["pull", "push", "delete", "pull admin", "admin"];
            let allow = allowed[random.usize(..if user == "anonymous" { 3 } else { 5 })];
            Rule { user, pattern: random.choice(PATTERNS).unwrap(), allow }
        };
        Self {
            private: upstreams.iter().copied().filter(|_| random.bool()).collect(),
            upstreams,
            is_open: random.bool(),
            local_only: random.choice([None, Some("team/*"), Some("hr/*")]).unwrap(),
            rules: (0..random.usize(..7)).map(|_| rule(random)).collect(),
        }
    }

    fn config(&self, url: impl Fn(&str) -> String) -> String {
        let mut config = format!("anonymous = '{}'\n", if self.is_open { "pull" } else { "none" });
        config.extend(self.local_only.map(|pattern| format!("local_only = '{pattern}'\n")));
        config.extend(self.rules.iter().map(|given| rule(given.user, given.pattern, given.allow)));
        config.extend((!self.rules.is_empty()).then(|| rule("*", SCRATCH, "push")));
        config.extend(self.private.iter().map(|name| private_upstream(name, &url(name)).0));
        config
    }

    /// Every path that leads to a repository of an upstream.
    fn aliases(&self, upstream: &str, name: &str) -> Vec<String> {
        let short = name.strip_prefix("library/").filter(|_| upstream == "docker.io");
        let names = [Some(name), short].into_iter().flatten();
        let bare = names.clone().filter(|_| upstream == self.upstreams[0]).map(String::from);
        bare.chain(names.map(|name| format!("{upstream}/{name}"))).collect()
    }

    /// Whether a rule for exactly this user, or for "anonymous", lets it read one of the names.
    fn grants(&self, user: &str, names: &[String]) -> bool {
        let mut rules = self.rules.iter().filter(|rule| rule.user == user && rule.allow.starts_with("pu"));
        rules.any(|rule| names.iter().any(|name| matches(rule.pattern, name)))
    }

    fn login_may(&self, caller: Caller, names: &[String]) -> bool {
        caller.user.is_some_and(|user| self.rules.is_empty() || self.grants(user, names))
    }

    fn may_enter(&self, caller: Caller, names: &[String]) -> bool {
        self.is_open || self.grants("anonymous", names) || self.login_may(caller, names)
    }

    /// What a caller may read through a path, out of all that the path leads to.
    fn readable(&self, caller: Caller, path: &str) -> Readable {
        let prefixed = path.split_once('/').filter(|(first, _)| self.upstreams.contains(first));
        let (upstream, name) = prefixed.unwrap_or((self.upstreams[0], path));
        let name = if upstream == "docker.io" && !name.contains('/') {
            format!("library/{name}")
        } else {
            name.into()
        };
        let aliases = self.aliases(upstream, &name);
        let local_name =
            aliases.iter().find(|alias| self.local_only.is_some_and(|pattern| matches(pattern, alias)));
        let stored = |name: &str| PUSHED.into_iter().find(|pushed| *pushed == name);
        let pushed = stored(path).or_else(|| aliases.iter().find_map(|alias| stored(alias)));
        let own_name = pushed.map(String::from).or(local_name.cloned());

        let is_mirror_open =
            !self.private.contains(&upstream) || caller.is_local || self.login_may(caller, &aliases);
        let mirrored = Content::all()
            .find(|content| matches!(content, Content::Mirrored(at, has) if *at == upstream && *has == name));
        let mirrored = mirrored.filter(|_| is_mirror_open && local_name.is_none());
        if self.may_enter(caller, &own_name.map_or(aliases.clone(), |name| vec![name])) {
            let everywhere: Vec<_> = pushed.map(Content::Pushed).into_iter().chain(mirrored).collect();
            return Readable { by_v2: everywhere.clone(), everywhere };
        }
        let by_v2 = mirrored.filter(|_| self.may_enter(caller, &aliases)).into_iter().collect();
        Readable { by_v2, everywhere: Vec::new() }
    }
}

impl Caller {
    fn at(self, listener: &http::Client) -> http::Client {
        let client = if self.is_local { listener.clone() } else { listener.remote() };
        self.user.map_or(client.clone(), |user| client.user(user))
    }
}

/// Asks for one image through every route that could tell of it. Returns each route's name, and whether it told.
fn probe(
    layby: &Layby,
    caller: Caller,
    path: &str,
    query: &str,
    content: Content,
) -> Vec<(&'static str, bool)> {
    let (image, tag, login) = (content.image(), content.tag(), caller.at(layby));
    let client = match caller.uses_token {
        true => {
            Caller { user: None, ..caller }.at(layby).bearer(&login.token(&format!("repository:{path}:pull")))
        }
        false => login.clone(),
    };
    let (digest, layer) = (image.top().digest(), &image.blobs[0]);
    let get = |rest: &str| client.get(&format!("/v2/{path}/{rest}{query}"));
    let mut told = vec![
        ("tag", get(&format!("manifests/{tag}")).header("docker-content-digest") == digest),
        ("manifest", get(&format!("manifests/{digest}")).status == 200),
        ("blob", get(&format!("blobs/{}", layer.digest)).status == 200),
        ("blob HEAD", client.head(&format!("{}{query}", layer.path(path))).status == 200),
        ("referrers", get(&format!("referrers/{digest}")).text().contains("x/signature")),
        ("admin's /v2/", caller.at(&layby.admin).get(&format!("{}{query}", layer.path(path))).status == 200),
    ];
    if query.is_empty() {
        let described = caller.at(&layby.admin).get(&format!("/api/v1/tags?repository={path}"));
        told.push(("admin's tags", described.text().contains(digest)));
        if caller.user.is_some() {
            let mount = format!("/v2/{SCRATCH}/blobs/uploads/?mount={}&from={path}", layer.digest);
            told.push(("mount", login.send("POST", &mount, b"").status == 201));
        }
    }
    told
}

fn check(layby: &Layby, settings: &Settings, caller: Caller, random: &mut Rng) {
    let upstream = random.choice(&settings.upstreams).unwrap();
    let name = random.choice(MIRRORED).unwrap();
    let path = random
        .choice(
            settings.aliases(upstream, name).into_iter().chain(PUSHED.map(String::from)).collect::<Vec<_>>(),
        )
        .unwrap();
    let Readable { everywhere: readable, by_v2 } = settings.readable(caller, &path);
    let context = format!("{caller:?} at {path} with {settings:#?}");

    // Everything that is there, and one image that is not.
    let everyone = Settings {
        is_open: true,
        private: Vec::new(),
        local_only: None,
        rules: Vec::new(),
        upstreams: settings.upstreams.clone(),
    };
    let there = everyone.readable(caller, &path).everywhere;
    for content in there.iter().copied().chain(random.choice(Content::all().collect::<Vec<_>>())) {
        let query = if path.starts_with(upstream) && random.bool() {
            format!("?ns={upstream}")
        } else {
            String::new()
        };
        for (route, told) in probe(layby, caller, &path, &query, content) {
            let allowed = if matches!(route, "admin's tags" | "mount") { &readable } else { &by_v2 };
            assert_eq!(told, allowed.contains(&content), "{route} of {content:?}{query} for {context}");
        }
    }
    let (login, admin) = (caller.at(layby), caller.at(&layby.admin));
    for content in there {
        let (is_readable, tag) = (readable.contains(&content), content.tag());
        let quoted = format!("\"{tag}\"");
        assert_eq!(
            login.get(&format!("/v2/{path}/tags/list")).text().contains(&quoted),
            by_v2.contains(&content),
            "{context}"
        );
        // V1 also finds `library/app` as `app`, so it is held to less.
        let order = json!({ "image": format!("{path}:{tag}") }).to_string();
        let is_warmed = !caller.is_local
            && admin
                .send("POST", "/api/v1/warm", order.as_bytes())
                .text()
                .contains(content.image().top().digest());
        let is_in_v1 = !path.starts_with("library/")
            && login.get(&format!("/v1/repositories/{path}/tags/{tag}")).status == 200;
        assert!(is_readable || !(is_warmed || is_in_v1), "{content:?} for {context}");
    }
    for listing in
        [login.get("/v2/_catalog"), admin.get("/api/v1/repositories"), login.get("/v1/search?n=100")]
    {
        let (text, is_refused) = (listing.text(), listing.status == 401);
        let is_listed = text.contains(&format!("\"{path}\""));
        assert!(!is_listed || !readable.is_empty(), "{text} for {context}");
        let is_own = readable.iter().any(|content| matches!(content, Content::Pushed(name) if *name == path));
        assert!(is_listed || is_refused || !is_own, "{text} for {context}");
    }
}

#[test]
fn callers_read_just_what_the_model_allows() {
    let upstreams = UPSTREAMS.map(|_| Upstream::start());
    let server = |name: &str| &upstreams[UPSTREAMS.iter().position(|known| *known == name).unwrap()];
    let mut layby = STORE.setup("none").users(&USERS).args(&["--v1-api"]).config("").start();
    for content in Content::all() {
        let image = content.image();
        let signature = Manifest::referrer(image.top(), "x/signature");
        match content {
            Content::Pushed(name) => {
                layby.user("ann").push_image(name, content.tag(), &image);
                layby.user("ann").put_manifest(name, signature.digest(), &signature).expect(201);
            }
            Content::Mirrored(upstream, name) => {
                let mut listed = signature.descriptor();
                listed["artifactType"] = "x/signature".into();
                let index = Manifest::new(content::OCI_INDEX, json!({ "manifests": [listed] }));
                server(upstream).add_image(name, content.tag(), &image);
                server(upstream).add_manifest(name, &image.top().digest().replace(':', "-"), &index);
            }
        }
    }
    layby.user("ann").push_blob(SCRATCH, &Blob::new("first"));

    // The rules are the same on both stores, and each restart on a bucket is slow.
    for seed in if matches!(STORE, Store::Disk) { 0..16 } else { 16..21 } {
        let mut random = Rng::with_seed(seed);
        let settings = Settings::random(&mut random);
        layby.setup.write("layby.toml", settings.config(|name| server(name).url.clone()));
        let flags: Vec<_> =
            settings.upstreams.iter().map(|name| format!("{name}={}", server(name).url)).collect();
        layby = layby.restart_with(&flags);
        for _ in 0..12 {
            let user = random.choice([None, Some("ann"), Some("bo")]).unwrap();
            check(
                &layby,
                &settings,
                Caller { user, is_local: random.u8(..4) == 0, uses_token: random.bool() },
                &mut random,
            );
        }
    }
}

/// Whether any route tells this caller of an image.
fn is_told(layby: &Layby, client: &http::Client, path: &str, image: &Image) -> [bool; 3] {
    let (top, layer) = (image.top(), &image.blobs[0]);
    let described = layby.admin.get(&format!("/api/v1/tags?repository={path}")).text().contains(top.digest());
    let is_listed = client.get("/v2/_catalog").text().contains(path);
    assert!(path.ends_with("open") || !(described || is_listed), "{path}");
    [format!("/v2/{path}/manifests/v1"), top.path(path), layer.path(path)]
        .map(|target| client.get(&target).status == 200)
}

#[test]
fn clients_own_logins_open_just_what_upstream_lets_them_read_at_listed_and_unlisted_hosts() {
    const REPOS: [&str; 3] = ["one", "two", "open"];
    const LOGINS: [Option<&str>; 3] = [None, Some("ann"), Some("bo")];
    let upstreams = [Upstream::start(), Upstream::start()];
    let prefixes = ["listed.example".into(), upstreams[1].url.replace("http://", "").replace(':', "-")];
    let image = |at: usize, repo: usize| Image::single((10 * at + repo) as u64, "amd64", &[10]);
    for (at, repo) in (0..2).flat_map(|at| (0..3).map(move |repo| (at, repo))) {
        upstreams[at].add_image(REPOS[repo], "v1", &image(at, repo));
    }
    let mut layby = STORE.setup(&format!("listed.example={}", upstreams[0].url)).config("").start();
    // The logins that upstream accepted when they were last tried, and the public images that have been cached.
    let mut proved = std::collections::HashSet::new();
    for seed in if matches!(STORE, Store::Disk) { 0..8 } else { 12..15 } {
        let mut random = Rng::with_seed(seed);
        let (takes, has_pattern, is_down) =
            ([random.u8(..4) > 0, random.u8(..4) > 0], random.u8(..4) > 0, random.u8(..3) == 0);
        let keys = |at: usize| format!("client_credentials = {}\nclient_proof_ttl = '0s'\n", takes[at]);
        let mut config = "trusted_proxies = ['127.0.0.1/32']\nlimits = { failed_logins = 1000 }\n".to_owned();
        config +=
            &format!("[[upstream]]\nname = 'listed.example'\nurl = '{}'\n{}", upstreams[0].url, keys(0));
        if has_pattern {
            config += &format!(
                "[[upstream]]\nhosts = '127.0.0.1:*'\nscheme = 'http'\nredirect_networks = ['127.0.0.0/8']\n{}",
                keys(1)
            );
        }
        let readers: [[Vec<_>; 2]; 2] =
            [(); 2].map(|()| [(); 2].map(|()| USERS.into_iter().filter(|_| random.bool()).collect()));
        for (upstream, readers) in upstreams.iter().zip(&readers) {
            REPOS.iter().zip(readers).for_each(|(repo, users)| upstream.let_read(repo, users));
            if is_down { upstream.go_down() } else { upstream.heal() }
        }
        layby.settle();
        layby.setup.write("layby.toml", &config);
        layby = layby.restart();
        for _ in 0..16 {
            let (at, repo, user) = (random.usize(..2), random.usize(..3), random.choice(LOGINS).unwrap());
            let (path, is_routed) = (format!("{}/{}", prefixes[at], REPOS[repo]), at == 0 || has_pattern);
            let client = if random.bool() { layby.remote() } else { layby.clone() };
            let login = user.map_or(client.clone(), |user| client.origin_user(user));
            let client = match takes[at] && is_routed && random.bool() {
                true => client.bearer(&login.token(&format!("repository:{path}:pull"))),
                false => login,
            };
            let (is_public, key) = (repo == 2, (at, repo, user.filter(|_| repo != 2)));
            let is_asked = is_routed && (is_public || takes[at]);
            if is_asked && !is_down {
                match is_public || user.is_some_and(|user| readers[at][repo].contains(&user)) {
                    true => proved.insert(key),
                    false => proved.remove(&key),
                };
            }
            let told = is_told(&layby, &client, &path, &image(at, repo));
            assert_eq!(
                told,
                [is_asked && proved.contains(&key); 3],
                "{user:?} at {path}, seed {seed}:\n{config}"
            );
        }
    }
}
