//! The order of the modules, as docs/architecture.md gives it, and the absence of import cycles.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::files;

/// A file's module path, such as `hosted::disk::records`.
type Module = String;

/// Every path that starts at `text`, with groups in braces multiplied out, and the text that follows.
fn expand(text: &str) -> (Vec<String>, &str) {
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_' && c != ':').unwrap_or(text.len());
    let (prefix, rest) = text.split_at(end);
    let Some(mut rest) = rest.strip_prefix('{') else { return (vec![prefix.into()], rest) };
    let mut paths = Vec::new();
    while !rest.trim_start().starts_with('}') {
        let (inner, after) = expand(rest.trim_start());
        paths.extend(inner.iter().map(|path| format!("{prefix}{path}")));
        rest = after[after.find([',', '}']).unwrap()..].trim_start_matches(',');
    }
    (paths, &rest.trim_start()[1..])
}

/// The code of each file under src/, without comments and unit tests.
fn sources() -> BTreeMap<Module, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let sources = files(&root).into_iter().map(|file| {
        let name = file.strip_prefix(&root).unwrap().with_extension("").display().to_string();
        let text = std::fs::read_to_string(&file).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
        (name.trim_end_matches("/mod").replace('/', "::"), code.join("\n"))
    });
    let is_product =
        |name: &str| !["lib", "main", "fuzz", "tests", "testing"].contains(&name.rsplit(':').next().unwrap());
    sources.filter(|(name, _)| is_product(name)).collect()
}

/// The files that each file names. A `mod.rs` counts as using all its children.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let sources = sources();
    let used_by = |module: &Module, code: &String| {
        let starts = ["crate::", "super::"].into_iter().flat_map(|start| code.match_indices(start));
        let starts = starts
            .map(|(at, _)| at)
            .filter(|at| !code[..*at].ends_with("::") && !code[..*at].ends_with("(in "));
        let named = starts.flat_map(|at| expand(&code[at..]).0).filter_map(|path| {
            let mut parts: Vec<_> = module.split("::").collect();
            for part in path.split("::") {
                match part {
                    "crate" => parts.clear(),
                    "super" => drop(parts.pop()),
                    part => parts.push(part),
                }
            }
            (1..=parts.len())
                .rev()
                .map(|length| parts[..length].join("::"))
                .find(|file| sources.contains_key(file))
        });
        let children = sources
            .keys()
            .filter(|other| other.rsplit_once("::").is_some_and(|(parent, _)| parent == module));
        named.chain(children.cloned()).filter(|used| used != module).collect()
    };
    sources.iter().map(|(module, code)| (module.clone(), used_by(module, code))).collect()
}

fn top(module: &str) -> &str {
    module.split("::").next().unwrap()
}

#[test]
fn each_module_uses_only_those_below_it_in_the_manual() {
    let manual = include_str!("../../docs/architecture.md");
    let table = manual.split("\n## ").find(|section| section.starts_with("Modules")).unwrap();
    let order: Vec<_> = table.lines().filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    let rank = |module: &str| {
        let found = order.iter().position(|listed| *listed == top(module));
        found.unwrap_or_else(|| panic!("docs/architecture.md does not list {}", top(module)))
    };
    let mut wrong = Vec::new();
    for (module, used) in imports() {
        wrong.extend(
            used.iter().filter(|used| rank(used) < rank(&module)).map(|used| format!("{module} uses {used}")),
        );
    }
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    assert!(left["registry::pull"].contains("registry::front") && left["registry::pull"].contains("mirror"));
    // A file that uses no other, or that no other uses, is in no circle.
    loop {
        let used: BTreeSet<_> = left.values().flatten().cloned().collect();
        let count = left.len();
        left.retain(|module, uses| !uses.is_empty() && used.contains(module));
        let files: BTreeSet<_> = left.keys().cloned().collect();
        left.values_mut().for_each(|uses| uses.retain(|used| files.contains(used)));
        if left.len() == count {
            break;
        }
    }
    assert!(left.is_empty(), "{left:#?}");
}

#[test]
fn only_the_parts_that_exist_for_a_bucket_name_it() {
    let allowed = ["s3", "hosted::s3", "cluster", "maintenance::migrate", "server::app"];
    let names_it = |code: &str| code.split(|c: char| !c.is_alphanumeric()).any(|word| word == "Bucket");
    let found: Vec<_> =
        sources().into_iter().filter(|(_, code)| names_it(code)).map(|(module, _)| module).collect();
    let stray: Vec<_> =
        found.iter().filter(|module| !allowed.iter().any(|part| module.starts_with(part))).collect();
    assert!(stray.is_empty() && !found.is_empty(), "{stray:?}");
}
