//! A client with a list of carriers.

use std::time::Duration;

use nmdb_client::{Client, Options};
use nmdb_tests::PATIENCE;
use nmdb_tests::carriers::daemon_on;

#[test]
fn a_client_uses_the_first_carrier_that_works_and_moves_on_as_each_fails() {
    let carriers = ["rdma", "tipc", "sctp", "tcp"];
    let mut daemons = carriers.map(|carrier| daemon_on(carrier).start());
    let list: Vec<_> = daemons.iter().zip(carriers).map(|(daemon, carrier)| daemon.endpoint(carrier)).collect();
    let options = Options { timeout: PATIENCE, connect_timeout: Duration::from_secs(3), ..Options::default() };
    let mut client = Client::connect_with(&list.join(","), options).unwrap();
    for (daemon, carrier) in daemons.iter_mut().zip(carriers) {
        assert_eq!(client.get("key").unwrap(), None);
        client.set("key", carrier).unwrap();
        assert_eq!(client.status().unwrap()["transport"], carrier);
        assert_eq!(daemon.client().get("key").unwrap().unwrap(), carrier.as_bytes());
        daemon.kill();
    }
    assert!(client.get("key").is_err());
}
