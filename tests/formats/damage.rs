//! What the checker says of a store that has been damaged.

use nmdb_backend::page::PAGES_NUMBER;
use nmdb_backend::store::STORES;
use nmdb_backend::{StoredKey, checkpoint::Checkpoint, directory::Directory};
use nmdb_tests::Daemon;
use nmdb_tests::collections::{check_data, repeat};
use nmdb_tests::redis::Redis;

#[test]
fn the_checker_names_a_collection_that_has_lost_a_page() {
    let mut daemon = Daemon::builder().redis().start();
    repeat(&mut Redis::connect(daemon.redis()), 2000, "'SADD', 'tags', 'member' .. i");
    daemon.stop();
    {
        let directory = Directory::open_existing(daemon.directory()).unwrap();
        let checkpoint = Checkpoint::load(&directory).unwrap();
        let (.., pages) = checkpoint.catalog.keyspaces().find(|(_, number, _)| *number == PAGES_NUMBER).unwrap();
        let (store, mut keys) = ((STORES[0].open)(&directory.store(checkpoint.store), 1 << 20).unwrap(), Vec::new());
        let scanned = store.scan(&StoredKey::start_of(pages), &mut |head| {
            keys.push(head.key);
            std::ops::ControlFlow::Continue(())
        });
        scanned.and_then(|()| store.put(&keys[3], None)).and_then(|_| store.sync()).unwrap();
    }
    let (status, report) = check_data(&daemon);
    assert!(status == Some(1) && report.contains("key \"tags\": a page is lost or damaged"), "{report}");
    daemon.restart();
    let mut redis = Redis::connect(daemon.redis());
    assert!(redis.ask("SMEMBERS tags").contains("lost or damaged"));
    assert_eq!(redis.ask("DEL tags"), "1");
}
