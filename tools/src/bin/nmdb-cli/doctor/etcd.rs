//! Whether etcd's members are healthy, and the clusters whose records they hold.

use std::io::{Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nmdb_cluster::{Etcd, Location};
use nmdb_mirror::cluster::Problem;

use super::{Finding, Level};

const TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_BYTES_MAX: u64 = 16 << 10;

/// Without a name, every cluster in that etcd is checked.
pub fn check(urls: &[String], cluster: Option<&str>) -> Vec<Finding> {
    let mut findings: Vec<_> = urls.iter().flat_map(|url| member(url)).collect();
    let names = urls.iter().find_map(|url| nmdb_cluster::clusters(url).ok());
    for name in names.into_iter().flat_map(|all| cluster.map_or(all, |name| vec![name.into()])) {
        findings.extend(self::cluster(&Location { etcd: urls.to_vec(), cluster: name }));
    }
    findings
}

fn member(url: &str) -> Vec<Finding> {
    let Err(error) = ask_health(url) else { return vec![Finding::ok("etcd", format!("{url} is healthy"))] };
    // etcd 3.4 does not say in its health which alarm it has.
    let mut problems = nmdb_cluster::alarms(url).unwrap_or_default();
    if problems.is_empty() {
        let remedy = "start a majority of etcd's members, and check their --listen-client-urls";
        problems.push(Problem { text: format!("{error:#}"), remedy });
    }
    problems
        .into_iter()
        .map(|it| Finding::bad("etcd", Level::Problem, format!("{url}: {}", it.text), it.remedy))
        .collect()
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

/// A member is healthy only while it has a leader and no alarm.
fn ask_health(url: &str) -> Result<()> {
    let place = url.strip_prefix("http://").unwrap_or(url).trim_end_matches('/');
    let addresses = place.to_socket_addrs().context("it is not http://HOST:PORT")?;
    let attempts = addresses.map(|address| TcpStream::connect_timeout(&address, TIMEOUT));
    let mut stream = attempts.reduce(Result::or).context("it has no address")?.context("cannot connect")?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(format!("GET /health HTTP/1.0\r\nHost: {place}\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    stream.take(ANSWER_BYTES_MAX).read_to_string(&mut answer).context("it does not answer")?;
    let verdict = answer.lines().last().unwrap_or_default();
    ensure!(verdict.contains(r#""health":"true""#), "it is not healthy: {verdict}");
    Ok(())
}
