//! The limit on open files.

use nmdb_client::Client;
use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::{wait_until, web};

use super::*;

fn start(flags: &str) -> Daemon {
    let wrapper = ["sh", "-c", "ulimit -n 256; exec \"$@\"", "sh"];
    Daemon::builder().wrapper(wrapper).metrics().args(flags.split(' ')).start()
}

fn write_through_checkpoints(client: &mut Client) {
    (0..200).for_each(|key| client.set_sync(key.to_string(), [b'v'; 30_000]).unwrap());
    assert!(client.status().unwrap()["store"]["rounds"].as_u64() > Some(1));
}

#[test]
fn connections_leave_the_journal_and_the_store_their_files() {
    for store in ["sled", "fjall"] {
        let daemon = start(&format!("-b {store} --journal-size 1M"));
        daemon.wait_for_log("the limit of 256 open files leaves room for 128 connections");
        let mut early = daemon.client();
        let mut crowd: Vec<_> = (0..300).map(|_| connect(daemon.tcp())).collect();
        assert_eq!(read_until_closed(&mut crowd[299]), b"");
        write_through_checkpoints(&mut early);
        assert_eq!(web::get(&daemon, "/healthz").0, 200);
        wait_until("the refused are counted", || {
            let status = early.status().unwrap();
            status["connections"] == 128 && status["counters"]["connections_refused"] == 173
        });
    }
}
