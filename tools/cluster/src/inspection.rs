//! What one member of etcd says beyond a cluster's records: its alarms, and which clusters it has.

use anyhow::Result;
use etcd_client::{AlarmAction, AlarmType, Client, GetOptions};
use nmdb_mirror::cluster::Problem;
use tokio::runtime::Runtime;

use crate::Access;
use crate::calls::{ROOT, call, open};

/// No more clusters than this are listed.
const CLUSTERS_MAX: usize = 1000;

pub(crate) fn list_alarms(runtime: &Runtime, client: &mut Client) -> Result<Vec<Problem>> {
    let answer = call(runtime, client.alarm(AlarmAction::Get, AlarmType::None, None))?;
    let problem = |alarm: &etcd_client::AlarmMember| {
        let (name, member) = (alarm.alarm().as_str_name(), alarm.member_id());
        let text = format!("etcd's member {member:x} has the alarm {name}, so no failover or other change is recorded");
        let remedy = match alarm.alarm() {
            AlarmType::Nospace => {
                "run `etcdctl compact`, `etcdctl defrag` and `etcdctl alarm disarm`, and give etcd \
                 --auto-compaction-retention"
            }
            _ => "replace that member, and run `etcdctl alarm disarm`",
        };
        Problem { text, remedy }
    };
    Ok(answer.alarms().iter().map(problem).collect())
}

/// The question goes through the leader, so an answer also shows that a majority of the members is up.
pub fn alarms(url: &str, access: &Access) -> Result<Vec<Problem>> {
    let (runtime, mut client) = open(url, access)?;
    list_alarms(&runtime, &mut client)
}

/// The names that have any key.
pub fn clusters(url: &str, access: &Access) -> Result<Vec<String>> {
    // `0` is the character after `/`, so a prefix that ends in it is the first key beyond that folder.
    let beyond = |folder: &[u8]| [folder.strip_suffix(b"/").unwrap_or(folder), b"0"].concat();
    let ((runtime, mut client), mut names, mut from) = (open(url, access)?, Vec::new(), ROOT.as_bytes().to_vec());
    for _ in 0..CLUSTERS_MAX {
        let first = GetOptions::new().with_range(beyond(ROOT.as_bytes())).with_keys_only().with_limit(1);
        let read = call(&runtime, client.get(from, Some(first)))?;
        let Some(key) = read.kvs().first().and_then(|pair| pair.key().strip_prefix(ROOT.as_bytes())) else { break };
        let name = key.split(|&byte| byte == b'/').next().unwrap_or(key);
        names.push(String::from_utf8_lossy(name).into_owned());
        from = beyond(&[ROOT.as_bytes(), name].concat());
    }
    Ok(names)
}
