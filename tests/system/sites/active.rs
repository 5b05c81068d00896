//! Sites that all take writes.

use std::io::Write;

use nmdb_tests::mirrors::operate;
use nmdb_tests::raw::{connect, read_bytes};

use super::*;

/// Each site pulls from every other, over a link of its own.
struct Mesh<const N: usize> {
    sites: [Daemon; N],
    /// By follower, and then by source.
    links: [[Link; N]; N],
}

impl<const N: usize> Mesh<N> {
    fn start(link: fn() -> Link) -> Self {
        Self::with_flags(link, &[])
    }

    fn with_flags(link: fn() -> Link, flags: &[&str]) -> Self {
        let links: [[Link; N]; N] = std::array::from_fn(|_| std::array::from_fn(|_| link()));
        let sites = std::array::from_fn(|own| {
            let others = (0..N)
                .filter(|&other| other != own)
                .map(|other| format!("--follow-site={}", links[own][other].address));
            site(["a", "b", "c"][own]).memcached().args(["--site-mode", "active"]).args(others).args(flags).start()
        });
        let mut mesh = Self { sites, links };
        (0..N).for_each(|one| (0..one).for_each(|other| mesh.join(one, other)));
        mesh.sites.iter().for_each(|site| drop(await_links(site)));
        mesh
    }

    fn join(&mut self, one: usize, other: usize) {
        self.links[one][other].connect(&self.sites[other]);
        self.links[other][one].connect(&self.sites[one]);
    }

    fn cut(&mut self, one: usize, other: usize) {
        self.links[one][other].cut();
        self.links[other][one].cut();
    }

    #[track_caller]
    fn ask(&self, site: usize, lines: &[&str]) -> Vec<String> {
        redis(&self.sites[site]).ask_all(lines)
    }

    #[track_caller]
    fn await_same(&self) {
        self.sites[1..].iter().for_each(|site| _ = await_same(&self.sites[0], site));
    }
}

#[test]
fn after_a_cut_the_later_write_wins_deletes_stay_and_all_increments_count() {
    let mut mesh = Mesh::<2>::start(Link::near);
    mesh.ask(0, &["MSET deleted 1 rewritten 1 counter 100 limit 0", "SET extended 1 PX 600000"]);
    mesh.sites[0].client().set("classic", b"5\0").unwrap();
    mesh.await_same();
    mesh.cut(0, 1);
    mesh.ask(
        0,
        &["SET both first", "SET deleted again", "DEL rewritten", "INCRBY counter 5", "INCR fresh", "INCR limit"],
    );
    mesh.ask(0, &["SET short first", "PEXPIRE extended 1"]);
    std::thread::sleep(std::time::Duration::from_millis(5));
    mesh.ask(1, &["SET both second", "DEL deleted", "SET rewritten 2", "DECR counter", "INCR fresh", "INCR limit"]);
    mesh.ask(1, &["EXPIRE limit 5000", "SET short second PX 1", "PERSIST extended"]);
    for site in &mesh.sites {
        assert_eq!(site.client().incr("classic", 10).unwrap(), nmdb_client::Outcome::Done(15));
        let mut memcached = connect(site.memcached());
        memcached.write_all(b"incr counter 1000\r\n").unwrap();
        assert!(read_bytes(&mut memcached, 6).starts_with(b"1"));
    }
    await_site(&mesh.sites[1], "it keeps its tombstone", |site| site["tombstones"].as_u64() >= Some(1));
    mesh.join(0, 1);
    mesh.await_same();
    for site in 0..2 {
        let values = mesh
            .ask(site, &["MGET both deleted rewritten counter fresh limit short extended", "TTL limit", "GET classic"]);
        assert_eq!(values[0], "[second nil 2 2104 2 2 nil 1]");
        assert!(values[1].parse::<u32>().unwrap() > 4000 && values[2].ends_with(" 25\0"), "{values:?}");
        await_no_tombstones(&mesh.sites[site]);
    }
    assert!(mesh.sites[1].status()["site"]["conflicts"].as_u64() >= Some(3));
    assert!(mesh.ask(0, &["SWAPDB 0 1"])[0].contains("site"));
}

#[test]
fn a_large_collection_is_changed_only_at_its_home_until_another_site_takes_over() {
    let mut mesh = Mesh::<2>::start(Link::near);
    mesh.ask(0, &[&long_list("list"), &long_list("doomed"), "RPUSH small a"]);
    mesh.await_same();
    for write in ["RPUSH list x", "LTRIM list 0 0", "EXPIRE list 100", "RENAME list {list}other"] {
        assert!(mesh.ask(1, &[write])[0].contains("has its home at the site a"), "{write}");
    }
    assert_eq!(mesh.ask(1, &["RPUSH small b", "COPY list own", "RPUSH own x", "DEL doomed"]), ["2", "1", "2001", "1"]);
    await_reply(&mesh.sites[0], "LINDEX own -1", "x");
    wait_until("the pages are reclaimed", || mesh.sites[0].status()["counters"]["pages_reclaimed"].as_u64() > Some(0));
    mesh.await_same();

    mesh.sites[0].kill();
    mesh.ask(1, &["DEL small"]);
    await_site(&mesh.sites[1], "it keeps the tombstone", |site| site["tombstones"].as_u64() >= Some(1));
    operate(&mesh.sites[1], &["site", "forget", "a"]);
    assert!(mesh.ask(1, &["RPUSH list x"])[0].contains("site promote"));
    operate(&mesh.sites[1], &["site", "promote"]);
    assert_eq!(mesh.ask(1, &["RPUSH list x"]), ["2001"]);
    mesh.ask(1, &["DEL own"]);
    await_no_tombstones(&mesh.sites[1]);
    mesh.sites[0].restart();
    await_problem(&mesh.sites[0], "has forgotten or replaced the site a");
    assert_eq!(mesh.ask(1, &["EXISTS small"]), ["0"]);
}

#[test]
fn an_inherited_collection_is_not_reclaimed_while_it_is_being_copied() {
    let mut mesh = Mesh::<3>::with_flags(Link::near, &["--memory", "32M", "--journal-size", "4M"]);
    [0, 1].into_iter().for_each(|other| mesh.cut(2, other));
    let push = with_many("RPUSH list", 100, |_| (0..1000).map(|_| fastrand::alphanumeric()).collect());
    mesh.ask(0, &[push.as_str(); 120]);
    await_reply(&mesh.sites[1], "LLEN list", "12000");
    mesh.sites[0].kill();
    (1..3).for_each(|site| drop(operate(&mesh.sites[site], &["site", "forget", "a"])));
    operate(&mesh.sites[2], &["site", "promote"]);
    let arrived = |link: &Value| link["site"] == "b" && link["raw_bytes"].as_u64() > Some(200_000);
    mesh.links[2][1].connect(&mesh.sites[1]);
    await_site(&mesh.sites[2], "some pages have come", |site| site["links"].as_array().unwrap().iter().any(arrived));
    mesh.cut(2, 1);
    // The reaper has a pass in this time.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert_eq!(mesh.sites[2].status()["counters"]["pages_reclaimed"], 0);
    mesh.join(2, 1);
    await_same(&mesh.sites[1], &mesh.sites[2]);
    assert_eq!(mesh.ask(2, &["RPUSH list x", "SET list replaced"]), ["12001", "OK"]);
    wait_until("the pages are reclaimed", || mesh.sites[2].status()["counters"]["pages_reclaimed"].as_u64() > Some(0));
}

#[test]
fn a_standby_takes_over_from_a_site_that_joined_after_it() {
    let mut link = Link::near();
    let east = site("east").args(["--site-mode", "active", "--follow-site", &link.address.to_string()]).start();
    let follower = standby("west", &east).start();
    await_links(&follower);
    let late = site("late").args(["--site-mode", "active"]).start();
    redis(&late).ask(&long_list("list"));
    link.connect(&late);
    await_reply(&follower, "LLEN list", "2000");
    operate(&follower, &["site", "promote"]);
    assert_eq!(redis(&follower).ask("RPUSH list x"), "2001");
}

#[test]
fn three_sites_on_far_links_converge_through_cuts_and_a_kill() {
    let mut mesh = Mesh::<3>::start(Link::far);
    let write = |mesh: &Mesh<3>, round: usize| {
        for site in 0..3 {
            let lines: Vec<_> = (0..100).map(|key| format!("SET key{key} {round}-{site}")).collect();
            let (push, delete) =
                (format!("RPUSH list{site} a-long-enough-element-{round}"), format!("DEL key{}", round + 3 * site));
            let more = [&["INCR counter"; 50][..], &[push.as_str(); 50], &[&delete]].concat();
            let replies = mesh.ask(site, &lines.iter().map(String::as_str).chain(more).collect::<Vec<_>>());
            assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
            // A restart sets a site's clock ahead by up to 200 ms.
            std::thread::sleep(std::time::Duration::from_millis(if round == 2 { 250 } else { 2 }));
        }
    };
    mesh.cut(0, 2);
    write(&mesh, 0);
    await_reply(&mesh.sites[2], "GET counter", "150");
    mesh.cut(0, 1);
    write(&mesh, 1);
    mesh.sites[0].restart();
    mesh.sites[1].restart();
    write(&mesh, 2);
    mesh.join(0, 2);
    mesh.await_same();
    mesh.join(0, 1);
    for site in 0..3 {
        let replies =
            mesh.ask(site, &["GET counter", "DBSIZE", "MGET key0 key8 key99", "LLEN list0", "LINDEX list1 -1"]);
        assert_eq!(replies, ["450", "103", "[2-2 nil 2-2]", "150", "a-long-enough-element-2"]);
    }
}

#[test]
fn expired_fields_bring_no_deleted_hash_back_and_a_counter_that_memcached_creates_counts() {
    let mut mesh = Mesh::<2>::start(Link::near);
    let hash = with_many("HSET hash", 1000, |field| format!("{field} value"));
    mesh.ask(0, &[&hash, &with_many("HPEXPIRE hash 3000 FIELDS 900", 900, |field| field.to_string())]);
    mesh.await_same();
    mesh.cut(0, 1);
    let size = |mesh: &Mesh<2>| mesh.ask(0, &["MEMORY USAGE hash"])[0].parse::<u64>().unwrap();
    let before = size(&mesh);
    assert_eq!(mesh.ask(1, &["DEL hash"]), ["1"]);
    for site in &mesh.sites {
        let mut memcached = connect(site.memcached());
        memcached.write_all(b"ma visits N0 J0\r\nma visits D5\r\n").unwrap();
        assert_eq!(read_bytes(&mut memcached, 8), b"HD\r\nHD\r\n");
    }
    wait_until("the fields are purged", || size(&mesh) < before / 2);
    mesh.join(0, 1);
    mesh.await_same();
    assert_eq!(mesh.ask(1, &["EXISTS hash", "GET visits"]), ["0", "10"]);
}
