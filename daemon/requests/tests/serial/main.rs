//! Parking changes nothing that a client can see.
//!
//! Random requests of all three protocols run on a core whose cache holds nothing, so that every read parks. Other
//! clients write in between, and some leave. The requests that ended then run again, one at a time and in that order,
//! on a core that has everything cached. Both must give the same replies, and end with the same data.
//!
//! `NMDB_SEED` repeats one seed.

mod rig;
mod workload;

use std::collections::VecDeque;

use fastrand::Rng;
use nmdb_requests::Next;
use nmdb_tests::redis::Redis;

use crate::rig::{Connection, Rig};
use crate::workload::{Protocol, Request};

const CLIENTS: usize = 6;
const STEPS: usize = 6000;

/// A request that has ended.
struct Ended {
    client: usize,
    request: Request,
    at_ms: u64,
    reply_bytes: usize,
}

struct Client {
    protocol: Protocol,
    connection: Connection,
    unsent: VecDeque<Request>,
}

/// The run with a park at every read.
struct ColdRun {
    random: Rng,
    rig: Rig,
    /// A key that has expired is counted until it is reclaimed, so a run has either a clock or `DBSIZE`.
    has_clock: bool,
    /// All that there have been, and the indices of those that are still there.
    clients: Vec<Client>,
    present: [usize; CLIENTS],
    history: Vec<Ended>,
    parks: usize,
    cancels: usize,
}

impl ColdRun {
    fn new(seed: u64) -> Self {
        let (random, rig, has_clock) = (Rng::with_seed(seed), Rig::new(0), seed.is_multiple_of(2));
        let (clients, history) = (Vec::new(), Vec::new());
        let mut run = Self { random, rig, has_clock, clients, present: [0; _], history, parks: 0, cancels: 0 };
        run.present = std::array::from_fn(|seat| run.connect(seat));
        run
    }

    fn connect(&mut self, seat: usize) -> usize {
        let protocol = [Protocol::Nmdb, Protocol::Memcached].get(seat).copied().unwrap_or(Protocol::Redis);
        self.clients.push(Client { protocol, connection: self.rig.connect(protocol), unsent: VecDeque::new() });
        self.clients.len() - 1
    }

    fn step(&mut self) {
        let seat = self.random.usize(..CLIENTS);
        match self.random.u8(..100) {
            0..2 => {
                let connection = &mut self.clients[self.present[seat]].connection;
                self.cancels += usize::from(connection.is_parked);
                self.rig.leave(connection);
                self.present[seat] = self.connect(seat);
            }
            2..4 if self.has_clock => self.rig.pass_time(self.random.u64(..400)),
            4..22 => self.rig.work_disk(),
            22..40 => self.rig.turn(self.clients.iter_mut().map(|client| &mut client.connection)),
            _ => self.serve(self.present[seat]),
        }
    }

    fn serve(&mut self, index: usize) {
        let Client { protocol, connection, unsent } = &mut self.clients[index];
        while unsent.len() < 3 {
            let requests = workload::next(*protocol, &mut self.random).into_iter();
            unsent.extend(requests.filter(|request| !(self.has_clock && request.to_string().contains("DBSIZE"))));
        }
        if connection.is_parked {
            return;
        }
        let input: Vec<_> = unsent.iter().flat_map(|request| &request.bytes).copied().collect();
        let before = connection.reply_bytes();
        match self.rig.run(connection, &input) {
            Next::Ended(used) => {
                let (request, reply_bytes) = (unsent.pop_front().unwrap(), connection.reply_bytes() - before);
                assert_eq!(used, request.bytes.len(), "{request}");
                self.history.push(Ended { client: index, request, at_ms: self.rig.elapsed_ms(), reply_bytes });
            }
            Next::Parked => self.parks += 1,
            Next::Stalled => {}
            other => panic!("{other:?} for {}", unsent[0]),
        }
    }

    fn finish(&mut self) {
        self.clients.iter_mut().for_each(|client| self.rig.leave(&mut client.connection));
        for _ in 0..3 {
            self.rig.work_disk();
            self.rig.turn(self.clients.iter_mut().map(|client| &mut client.connection));
        }
        self.rig.assert_nothing_waits();
    }
}

/// Every key with its value and its expiry.
fn all_data(rig: &mut Rig) -> String {
    let script = "local all = {} for number = 0, 1 do redis.call('SELECT', number)
        local keys = redis.call('KEYS', '*') table.sort(keys)
        for _, key in ipairs(keys) do all[#all + 1] = {key, redis.call('DUMP', key), redis.call('PEXPIRETIME', key)} end
        end return all";
    let mut connection = rig.connect(Protocol::Redis);
    rig.complete(&mut connection, &Redis::encode(&["EVAL", script, "0"])).escape_ascii().to_string()
}

fn check(seed: u64) {
    let mut cold = ColdRun::new(seed);
    (0..STEPS).for_each(|_| cold.step());
    cold.finish();
    let (ended, parks, cancels) = (cold.history.len(), cold.parks, cold.cancels);
    assert!(ended > 500 && parks > ended / 8 && cancels > 10, "{ended} ended, {parks} parks, {cancels} cancels");

    let mut warm = Rig::new(usize::MAX);
    let mut connections: Vec<_> = cold.clients.iter().map(|client| warm.connect(client.protocol)).collect();
    for (index, Ended { client, request, at_ms, reply_bytes }) in cold.history.iter().enumerate() {
        warm.pass_time(at_ms - warm.elapsed_ms());
        let expected = request.comparable(&warm.complete(&mut connections[*client], &request.bytes));
        let reply: Vec<_> = cold.clients[*client].connection.output.drain(..reply_bytes).collect();
        let latest = cold.history[index.saturating_sub(15)..=index].iter();
        let latest = || latest.map(|it| format!("{} ms, client {}: {}\n", it.at_ms, it.client, it.request));
        assert_eq!(request.comparable(&reply), expected, "seed {seed}, after:\n{}", latest().collect::<String>());
    }
    assert!(cold.clients.iter().all(|client| client.connection.reply_bytes() == 0), "seed {seed}");
    warm.pass_time(cold.rig.elapsed_ms() - warm.elapsed_ms());
    assert_eq!(all_data(&mut cold.rig), all_data(&mut warm), "seed {seed}");
}

#[test]
fn a_park_at_every_read_gives_the_replies_and_the_data_of_a_serial_order() {
    nmdb_tests::seeds(12).for_each(check);
}
