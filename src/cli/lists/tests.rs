//! Each kind of file, with the right images and the places of its bad entries.

use super::*;

/// Reads the first of these files. An image is given by its name, and a bad entry by its place and its problem.
fn entries(files: &[(&str, &str)]) -> Vec<String> {
    let (dir, mut found) = (tempfile::tempdir().unwrap(), Found::default());
    for (name, text) in files {
        let path = dir.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let environment = |name: &str| (name == "OUTSIDE").then(|| "outside".into());
    read(&dir.path().join(files[0].0), files[0].1, &[], &environment, &mut found);
    let shown = found.entries.into_iter().map(|Entry { place, image }| match image {
        Ok(image) => image.to_string(),
        Err(problem) => format!("{place}: {problem}").replace(&format!("{}/", dir.path().display()), ""),
    });
    shown.collect()
}

#[track_caller]
fn expect(files: &[(&str, &str)], starts: &[&str]) {
    let entries = entries(files);
    let fits = |(entry, start): (&String, &&str)| {
        entry == start || (start.contains(' ') && entry.starts_with(start))
    };
    assert!(entries.len() == starts.len() && entries.iter().zip(starts).all(fits), "{entries:#?}");
}

#[test]
fn a_list_goes_on_after_a_bad_line() {
    let list = "app: v1\n# base\n\n  a:1  # note\nghcr.io/b c:3.*\nalpine 3.18\n\"d:4\",\n";
    expect(&[("f", list)], &["f:1: ", "a:1", "ghcr.io/b", "c:3.*", "f:6: ", "d:4"]);
    expect(&[("f", "- a:1\n- b\n")], &["a:1", "b"]);
    expect(&[("f", r#"["a:1", "B"]"#)], &["a:1", "f at [1]: "]);
}

#[test]
fn compose_has_only_services_and_all_of_yaml() {
    let compose = "x-base: &base\n  image: base:${TAG}\nx-other: {image: unused}\nservices:\n  data: {image: 'data:${OUTSIDE}'}\n  \
        merged: {<<: *base, environment: {image: no}}\n  own: {<<: [*base], image: own:1.10}\n  built: {image: built, build: .}\n  \
        both: {image: both, build: ., pull_policy: always}\n  never: {image: never, pull_policy: never}\n  \
        needs: {image: 'a:${NONE:?must be non-empty}'}\n  unset: {image: 'a:$NONE'}\n  folded:\n    image: >-\n      folded:2\n  \
        reset: {<<: *base, image: !reset null}\n";
    expect(
        &[("stack.yml", compose), (".env", "TAG=v1\nOUTSIDE=inside\n")],
        &[
            "data:outside",
            "base:v1",
            "own:1.10",
            "both",
            "stack.yml:11: the variable NONE is required",
            "stack.yml:12: NONE is not set",
            "folded:2",
        ],
    );
}

#[test]
fn compose_follows_include_and_extends() {
    let compose = "include:\n- sub/compose.yaml\n- {path: [compose.yaml, absent.yaml]}\nservices:\n  a: {extends: {file: sub/base.yaml, service: base}}\n  \
        b: {extends: c}\n  c: {extends: b}\n";
    let files = [
        ("compose.yaml", compose),
        (".env", "TAG=top"),
        ("sub/compose.yaml", "services: {a: {image: '$NAME:$TAG'}}"),
        ("sub/.env", "NAME=sub\nTAG=sub"),
        ("sub/base.yaml", "services: {base: {image: 'base:$TAG'}, unused: {image: unused}}"),
    ];
    expect(
        &files,
        &[
            "sub:top",
            "compose.yaml:3: cannot read",
            "base:top",
            "compose.yaml:6: its `extends` goes",
            "compose.yaml:7: its `extends` goes",
        ],
    );
}

#[test]
fn kubernetes_output_gives_what_is_to_run() {
    let yaml = "%YAML 1.2\n---\n# Source: chart/empty.yaml\n---\napiVersion: v1\nkind: List\nitems:\n- kind: Pod\n  metadata: {labels: {image: no}}\n  \
        spec:\n    initContainers: [{name: a, image: a}]\n    containers: [{image: 'b:1'}, {image: ''}]\n    volumes: [{image: {reference: c}}]\n  \
        status: {containerStatuses: [{image: no}]}\n- {kind: ConfigMap, metadata: {}, data: {image: no}}\n---\nbroken: [\n---\n\
        kind: Prometheus\napiVersion: v1\nspec: {image: d, version: v2.10, thanos: {image: null}}\n---\nspec:\n  image: {{ .Values.image }}\n";
    expect(&[("f", yaml)], &["a", "b:1", "c", "f:18: it is not YAML", "d:v2.10", "f:24: it is a template"]);
    let json = "{\n\t\"items\": [{\"metadata\": {\"annotations\": {\"a\": \"\\ud83d\\ude00\"}}, \"spec\": {\"containers\": \
        [{\"image\": \"a\\/b:1\"}, {\"image\": \"A\"}]}}]}\n{\"image\":\"c:2\"}\n{\"image\": ";
    expect(
        &[("f", json)],
        &["a/b:1", "f at .items[0].spec.containers[1].image: ", "c:2", "f:4: it is not JSON"],
    );
}

#[test]
fn helm_values_are_joined_or_refused() {
    let digest = format!("sha256:{}", "0".repeat(64));
    let values = format!(
        "image: {{registry: quay.io, repository: org/a, tag: 1.10, digest: ''}}\ndata: {{image: b, tag: '2'}}\n\
         controller: {{image: {{registry: r.io, image: c, tag: v3, digest: '{digest}'}}}}\ninitImage: {{repository: d, tag: ''}}\n\
         pilot: {{image: e}}\nservices: {{api: {{repository: r.io/org, image: f, version: v6}}}}\nwhole: {{image: 'g:7', tag: ''}}\n"
    );
    let by_digest = format!("r.io/c@{digest}");
    expect(
        &[("f", &values)],
        &[
            "quay.io/org/a:1.10",
            "f:4: d has its tag elsewhere",
            "b:2",
            &by_digest,
            "f:5: e has its tag elsewhere",
            "r.io/org/f:v6",
            "g:7",
        ],
    );
    expect(&[("values.yaml", "image: a")], &["values.yaml:1: a has its tag elsewhere"]);
    expect(&[("ci.yaml", "test:\n  image: a")], &["a"]);
}

#[test]
fn each_way_in_which_charts_split_a_name_is_joined_or_refused() {
    for (values, expected) in [
        (
            "kind: HelmRelease\nmetadata: {}\nspec: {values: {global: {imageRegistry: r.io}, a: {image: a}, b: {image: 'b:1'}}}",
            &["f:3: r.io/a has its tag elsewhere", "r.io/b:1"][..],
        ),
        ("services: {a: {image: a, imageTag: 1}, b: {image: b, version: 2}}", &["a:1", "b:2"]),
        (
            "a: {image: a, imageVersion: 1}\nb: {image: b, appVersion: 2}",
            &["a:1", "f:2: b has its tag elsewhere"],
        ),
        (
            "global: {image: {registry: r.io}}\na: {image: {image: a, tag: 1}}\nb: {image: {defaultRegistry: s.io, repository: b, tag: 2}}",
            &["r.io/a:1", "s.io/b:2"],
        ),
        ("imageRegistry: r.io\nimageNamespace: org\nimage: {name: a, tag: 1}", &["r.io/org/a:1"]),
        (
            "images: {a: {repository: a, tag: 1}, git: {repository: 'https://r.io/a', tag: 1}}\nimage: {x: {b: {repository: b, tag: 2}}}",
            &["a:1", "b:2"],
        ),
        (
            "imageRepository: a\nimageTag: 1\ninitImage: b:2\nimageK8S: org/c:3\nimagePullPolicy: Always",
            &["a:1", "b:2", "org/c:3"],
        ),
        ("image: {repository: '', tag: v2}", &["f:1: the tag v2 has its name elsewhere"]),
        ("spec: {containers: [{image: auto}, {image: a}], volumes: [{rbd: {image: disk}}]}", &["a"]),
    ] {
        expect(&[("f", values)], expected);
    }
}

#[test]
fn older_compose_files_get_their_variables_and_built_images_stay_out() {
    for text in
        ["web: {image: 'a:${TAG:-latest}'}", "common: {}\nservices: {web: {image: 'a:${TAG:-latest}'}}"]
    {
        expect(&[("stack.yml", text), (".env", "TAG=9")], &["a:9"]);
    }
    expect(&[("f", "services: {a: {image: own}, b: {image: own, build: .}, c: {image: c}}")], &["c"]);
}

#[test]
fn aliases_cannot_make_a_small_file_endless() {
    let levels =
        (1..100).map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(9)));
    expect(&[("f", &format!("a0: &a0 {{image: 'a:1'}}\n{}", levels.collect::<String>()))], &["a:1"]);
    expect(&[("f", &format!("a: {}", "[".repeat(200)))], &["f:1: "]);
}
