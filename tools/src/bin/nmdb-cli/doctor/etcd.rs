//! Whether etcd's members are healthy, and the clusters whose records they hold.

use nmdb_cluster::{Access, Etcd, Location};

use super::{Finding, Level};

/// Without a name, every cluster in that etcd is checked.
pub fn check(urls: &[String], cluster: Option<&str>, access: &Access) -> Vec<Finding> {
    let (mut findings, mut answering) = (Vec::new(), None);
    for url in urls {
        let bad = |text: String, remedy| Finding::bad("etcd", Level::Problem, format!("{url}: {text}"), remedy);
        match nmdb_cluster::alarms(url, access).inspect(|_| answering = Some(url)) {
            Ok(alarms) if alarms.is_empty() => findings.push(Finding::ok("etcd", format!("{url} is healthy"))),
            Ok(alarms) => findings.extend(alarms.into_iter().map(|alarm| bad(alarm.text, alarm.remedy))),
            Err(error) => findings.push(bad(
                format!("{error:#}"),
                "start a majority of etcd's members, and check their --listen-client-urls and the --etcd-* flags",
            )),
        }
    }
    let Some(url) = answering else { return findings };
    match cluster.map_or_else(|| nmdb_cluster::clusters(url, access), |name| Ok(vec![name.into()])) {
        Ok(names) => findings.extend(names.into_iter().flat_map(|cluster| {
            self::cluster(&Location { peer_ca: None, etcd: urls.to_vec(), cluster, access: access.clone() })
        })),
        Err(error) => {
            let text = format!("cannot list the clusters: {error:#}");
            findings.push(Finding::bad("cluster", Level::Problem, text, "name one with --cluster, or check the login"));
        }
    }
    findings
}

fn cluster(location: &Location) -> Vec<Finding> {
    let name = &location.cluster;
    let bad = |text: &str, remedy| Finding::bad("cluster", Level::Problem, format!("{name}: {text}"), remedy);
    let health = match Etcd::connect(location) {
        Ok(etcd) if etcd.state().is_absent() => return vec![bad("etcd has no such cluster", "check its name")],
        Ok(etcd) => nmdb_cluster::health(etcd.state()),
        Err(error) => return vec![bad(&format!("{error:#}"), "see to etcd")],
    };
    let mut findings: Vec<_> = health.problems().iter().map(|problem| bad(&problem.text, problem.remedy)).collect();
    let foreign = health.state.nodes.values().filter(|node| health.state.is_foreign(node));
    findings.extend(foreign.filter(|_| health.state.settings.is_some()).map(|node| {
        let text = format!("{name}: {} has data that the cluster does not know, and is not used", node.node.address);
        Finding::bad("cluster", Level::Note, text, "`cluster.doubt` in its status may say why; empty its directory")
    }));
    if findings.is_empty() {
        let text =
            format!("{name} has {} partitions and {} nodes", health.state.partitions.len(), health.state.nodes.len());
        let is_created = health.state.settings.is_some();
        findings.push(Finding::ok("cluster", text).unless(is_created, Level::Note, "run `nmdb-cli cluster create`"));
    }
    findings
}
