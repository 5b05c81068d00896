//! Refuses an import cycle between the top-level modules of a crate. Its arguments are the crates' root files.
//!
//! A module uses another if a path in it starts at the root, by `crate` or by enough `super`, and goes on with that
//! module or with a name that the root imports from it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// For each module, those that it uses, each with a file that does.
type Uses = BTreeMap<String, BTreeMap<String, PathBuf>>;

fn main() -> Result<()> {
    let roots: Vec<_> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    ensure!(!roots.is_empty(), "name the crates' lib.rs and main.rs files");
    let cycles = roots.iter().map(|root| find_cycle(root)).collect::<Result<Vec<_>>>()?;
    let cycles: Vec<_> = cycles.into_iter().flatten().collect();
    ensure!(cycles.is_empty(), "modules use each other in a cycle:\n{}", cycles.join("\n"));
    Ok(())
}

fn find_cycle(root: &Path) -> Result<Option<String>> {
    let uses = read_uses(root)?;
    let mut cleared = BTreeSet::new();
    let cycle = uses.keys().find_map(|module| search(&uses, &mut vec![module], &mut cleared));
    let step = |pair: &[&String]| format!("  {} uses {} in {}\n", pair[0], pair[1], uses[pair[0]][pair[1]].display());
    Ok(cycle.map(|cycle| cycle.windows(2).map(step).collect()))
}

/// A cycle that goes on from the end of `path`. No cycle is reached from the modules in `cleared`.
fn search<'a>(
    uses: &'a Uses,
    path: &mut Vec<&'a String>,
    cleared: &mut BTreeSet<&'a String>,
) -> Option<Vec<&'a String>> {
    let (&last, before) = path.split_last()?;
    if let Some(start) = before.iter().position(|&module| module == last) {
        return Some(path[start..].to_vec());
    }
    for next in uses[last].keys() {
        path.push(next);
        if let Some(cycle) = (!cleared.contains(next)).then(|| search(uses, path, cleared)).flatten() {
            return Some(cycle);
        }
        path.pop();
    }
    cleared.insert(last);
    None
}

fn read_uses(root: &Path) -> Result<Uses> {
    let tokens = read_tokens(root)?;
    let statements: Vec<_> = tokens.split(|token| token.to_string() == ";").map(words).collect();
    let declared = statements.iter().filter(|words| words.iter().nth_back(1).is_some_and(|word| word == "mod"));
    let modules: BTreeSet<_> = declared.filter_map(|words| words.last()).collect();
    let mut owners: BTreeMap<_, _> = modules.iter().map(|&module| (module, module)).collect();
    for words in &statements {
        let mut path = words.iter().skip_while(|word| *word != "use").filter(|word| !KEYWORDS.contains(&word.as_str()));
        if let Some(module) = path.next().filter(|module| modules.contains(module)) {
            path.for_each(|name| _ = owners.entry(name).or_insert(module));
        }
    }
    let mut uses = Uses::new();
    for &module in &modules {
        let used = uses.entry(module.clone()).or_default();
        for (file, depth) in files(&root.with_file_name(module), 1)? {
            let mut names = Vec::new();
            collect_root_names(&read_tokens(&file)?, depth, &mut names);
            let others = names.iter().filter_map(|name| owners.get(name)).filter(|&&owner| owner != module);
            used.extend(others.map(|&owner| (owner.clone(), file.clone())));
        }
    }
    Ok(uses)
}

const KEYWORDS: [&str; 4] = ["use", "self", "crate", "as"];

/// The files of the module at `path`, each with how many modules deep it lies.
fn files(path: &Path, depth: usize) -> Result<Vec<(PathBuf, usize)>> {
    let own = [path.with_extension("rs"), path.join("mod.rs")].into_iter().filter(|file| file.is_file());
    let mut found: Vec<_> = own.map(|file| (file, depth)).collect();
    if path.is_dir() {
        let children = path.read_dir()?.map(|entry| Ok(entry?.path().with_extension("")));
        for child in children.collect::<Result<BTreeSet<_>>>()?.iter().filter(|child| !child.ends_with("mod")) {
            found.extend(files(child, depth + 1)?);
        }
    }
    Ok(found)
}

fn read_tokens(file: &Path) -> Result<Vec<TokenTree>> {
    let text = std::fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
    let tokens = text.parse::<TokenStream>().map_err(|error| anyhow!("cannot parse {}: {error}", file.display()))?;
    Ok(tokens.into_iter().collect())
}

fn inner(token: &TokenTree) -> Vec<TokenTree> {
    if let TokenTree::Group(group) = token { group.stream().into_iter().collect() } else { Vec::new() }
}

/// The identifiers, at any depth.
fn words(tokens: &[TokenTree]) -> Vec<String> {
    let of = |token: &TokenTree| match token {
        TokenTree::Ident(word) => vec![word.to_string()],
        _ => words(&inner(token)),
    };
    tokens.iter().flat_map(of).collect()
}

/// The names that paths look up in the crate's root, in code that lies `depth` modules below it.
fn collect_root_names(tokens: &[TokenTree], depth: usize, names: &mut Vec<String>) {
    let is_word = |index: usize, word| matches!(tokens.get(index), Some(TokenTree::Ident(found)) if found == word);
    let starts_path = |index: usize, word| {
        is_word(index, word) && matches!(tokens.get(index + 1), Some(TokenTree::Punct(it)) if it.as_char() == ':')
    };
    for (index, token) in tokens.iter().enumerate() {
        let is_inline_module = index >= 2 && is_word(index - 2, "mod");
        collect_root_names(&inner(token), depth + usize::from(is_inline_module), names);
        // Each step of a path is a word and two colons.
        let steps = match starts_path(index, "crate") {
            true => 1,
            false if (0..depth).all(|step| starts_path(index + 3 * step, "super")) => depth,
            false => continue,
        };
        match tokens.get(index + 3 * steps) {
            Some(list @ TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
                let list = inner(list);
                let paths = list.split(|token| token.to_string() == ",");
                names.extend(paths.filter_map(|path| Some(path.first()?.to_string())));
            }
            name => names.extend(name.map(ToString::to_string)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a crate has a cycle, if its module `b` uses `a`, and `a` has this in one of its files.
    fn has_cycle(file: &str, text: &str) -> bool {
        let directory = tempfile::tempdir().unwrap();
        let root = "mod a; pub mod b; mod c; pub use self::b::{Thing, make as build}; pub use c::Other;";
        std::fs::create_dir(directory.path().join("a")).unwrap();
        for (file, text) in [("lib.rs", root), ("b.rs", "use crate::a::A;"), ("c.rs", ""), (file, text)] {
            std::fs::write(directory.path().join(file), text).unwrap();
        }
        find_cycle(&directory.path().join("lib.rs")).unwrap().is_some()
    }

    #[test]
    fn every_way_to_name_another_module_counts() {
        for text in ["use crate::b;", "use crate::{c::Other, Thing};", "fn f() { crate::build() }", "use super::b::B;"]
        {
            assert!(has_cycle("a/mod.rs", text), "{text}");
        }
        assert!(has_cycle("a/deep.rs", "use super::super::Thing;"));
        assert!(has_cycle("a.rs", "mod tests { use super::super::b; }"));
    }

    #[test]
    fn comments_strings_and_names_within_the_module_do_not() {
        for text in
            ["/// See [`crate::b`].\nconst B: &str = \"crate::b\";", "use crate::Other;", "mod m { use super::b; }"]
        {
            assert!(!has_cycle("a.rs", text), "{text}");
        }
        assert!(!has_cycle("a/deep.rs", "use super::b;"));
    }
}
