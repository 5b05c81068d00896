//! The manual's links lead somewhere, and its list of options is whole.

use std::fs;
use std::path::PathBuf;

use nmdb_tests::{repository, run, tool};
use regex_lite::Regex;

fn pages() -> Vec<PathBuf> {
    let files = ["docs", "docs/guides"].into_iter().flat_map(|folder| fs::read_dir(repository(folder)).unwrap());
    let files = files.map(|entry| entry.unwrap().path()).chain([repository("README.md")]);
    files.filter(|file| file.extension().is_some_and(|it| it == "md")).collect()
}

fn has_heading(page: &str, anchor: &str) -> bool {
    page.lines().filter(|line| line.starts_with('#')).any(|line| {
        let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|it: char| !it.is_alphanumeric() && it != '-' && it != '_', "") == anchor
    })
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let link = Regex::new(r"\]\(([^):#]*)(?:#([^)]*))?\)").unwrap();
    let (mut count, mut broken) = (0, Vec::new());
    for page in pages() {
        for found in link.captures_iter(&fs::read_to_string(&page).unwrap()) {
            let target = if found[1].is_empty() { page.clone() } else { page.with_file_name(&found[1]) };
            let is_there = found.get(2).map_or(target.exists(), |anchor| {
                fs::read_to_string(&target).is_ok_and(|text| has_heading(&text, anchor.as_str()))
            });
            count += 1;
            broken.extend((!is_there).then(|| format!("{}: {}", page.display(), &found[0])));
        }
    }
    assert!(count > 0 && broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_page_on_configuration_has_every_flag() {
    let (page, help) =
        (fs::read_to_string(repository("docs/configuration.md")).unwrap(), run(tool("nmdb").arg("--help")));
    let flag = Regex::new(r"(?m)^ +(?:-\w, )?--([a-z-]+)").unwrap();
    let names: Vec<_> = flag.captures_iter(&help).map(|found| found[1].to_owned()).collect();
    assert!(names.iter().any(|name| name == "memory"), "{help}");
    for name in names.iter().filter(|name| !["help", "version"].contains(&name.as_str())) {
        assert!(page.contains(&format!("`{name}`")) || page.contains(&format!("--{name}")), "the page lacks {name}");
    }
}
