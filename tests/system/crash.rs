//! Nothing acknowledged is lost to `kill -9`, and no sync write to a power cut.

use nmdb_client::Level;
use nmdb_tests::{Daemon, Disk, Writers, seeds, wait_until};

/// Makes rounds frequent, and reads go to the store.
pub fn small_daemon() -> nmdb_tests::Builder {
    Daemon::builder().config("journal-size = \"4M\"\n").args(["-c", "1"])
}

fn kill_under_load(store: &str, kills: usize) {
    for (seed, value_bytes) in seeds(2).zip([100, 20_000]) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut daemon = small_daemon().args(["-b", store]).start();
        let mut writers = Writers::new(seed, &[Level::Async, Level::Async, Level::Async, Level::Sync], value_bytes);
        for _ in 0..kills {
            writers.write_and_read_while(&daemon.endpoint("tcp"), |progress| {
                progress.wait_for_more(rng.u64(1..(20_000_000 / value_bytes as u64).min(20_000)));
                assert_eq!(progress.refused(), 0);
                daemon.kill();
            });
            daemon.restart();
            writers.verify(&mut daemon.client());
        }
    }
}

#[test]
fn acknowledged_writes_survive_kills_at_random_moments() {
    kill_under_load("sled", 4);
}

#[test]
fn acknowledged_writes_survive_kills_in_fjall_too() {
    kill_under_load("fjall", 4);
}

#[test]
#[ignore = "long; `make soak` runs it"]
fn acknowledged_writes_survive_a_hundred_kills() {
    ["sled", "fjall"].into_iter().for_each(|store| kill_under_load(store, 50));
}

/// The first cut comes before any round. The later ones come during a round, after segments were dropped.
fn cut_power_under_load(store: &str, value_bytes: usize, cuts: usize) {
    let Some(mut disk) = Disk::new(1024) else { return };
    let start = |disk: &Disk| small_daemon().args(["-b", store]).directory(disk.path("database")).start();
    let mut daemon = start(&disk);
    let mut writers = Writers::new(seeds(1).next().unwrap(), &[Level::Sync; 16], value_bytes);
    for cut in 0..cuts {
        let mut observer = daemon.client();
        let survivor = writers.write_and_read_while(&daemon.endpoint("tcp"), |progress| {
            progress.wait_for_more(20);
            wait_until("a round runs after segments were dropped", || {
                let status = observer.status().unwrap();
                cut == 0
                    || status["journal"]["dropped_segments"].as_u64() > Some(0) && status["store"]["in_round"] == true
            });
            daemon.process().freeze();
            let survivor = disk.after_power_cut();
            daemon.kill();
            survivor
        });
        disk = survivor;
        daemon = start(&disk);
        writers.verify(&mut daemon.client());
    }
}

#[test]
fn small_sync_writes_survive_power_cuts() {
    cut_power_under_load("sled", 100, 3);
}

#[test]
fn large_sync_writes_survive_power_cuts() {
    cut_power_under_load("sled", 20_000, 3);
}

#[test]
fn sync_writes_survive_power_cuts_in_fjall_too() {
    [100, 20_000].into_iter().for_each(|value_bytes| cut_power_under_load("fjall", value_bytes, 3));
}

#[test]
#[ignore = "long; `make soak` runs it"]
fn sync_writes_survive_many_power_cuts() {
    for store in ["sled", "fjall"] {
        [100, 20_000, 300_000].into_iter().for_each(|value_bytes| cut_power_under_load(store, value_bytes, 15));
    }
}

/// Shows that the simulated cut has teeth, and why there is a journal.
#[test]
fn sleds_flush_alone_loses_writes_in_the_same_power_cut() {
    let Some(disk) = Disk::new(128) else { return };
    let open = |disk: &Disk| sled::Config::new().path(disk.path("sled")).flush_every_ms(None).open();
    let store = open(&disk).unwrap();
    nix::unistd::syncfs(std::fs::File::open(disk.path("")).unwrap()).unwrap();
    for number in 0..100_u8 {
        store.insert([number], &[number; 100][..]).unwrap();
        store.flush().unwrap();
    }
    let survivor = disk.after_power_cut();
    assert!(open(&survivor).unwrap().len() < store.len());
}
