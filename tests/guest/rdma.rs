//! RDMA's guards: what a peer that breaks the rules gets, and the limit on pinned memory.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::net::SocketAddr;
use std::{mem, ptr};

use nmdb_tests::carriers::{daemon_on, run};
use nmdb_tests::conformance::{GET, HIT, Messages, client, reply};
use nmdb_tests::raw::{frame, request, sized};
use nmdb_tests::{Daemon, wait_until};
use rdma_sys as ffi;

/// A peer on bare verbs, which posts no receives.
struct BarePeer(*mut ffi::rdma_cm_id);

impl BarePeer {
    fn connect(server: SocketAddr, greeting: &[u8]) -> Option<Self> {
        let [host, port] = [server.ip().to_string(), server.port().to_string()].map(|text| CString::new(text).unwrap());
        // SAFETY: zeros are valid for these plain structures, and every pointer outlives the call that takes it.
        unsafe {
            let mut hints: ffi::rdma_addrinfo = mem::zeroed();
            hints.ai_port_space = ffi::rdma_port_space::RDMA_PS_TCP as _;
            let (mut address, mut id) = (ptr::null_mut(), ptr::null_mut());
            assert_eq!(ffi::rdma_getaddrinfo(host.as_ptr(), port.as_ptr(), &hints, &mut address), 0);
            let mut queues: ffi::ibv_qp_init_attr = mem::zeroed();
            queues.cap = ffi::ibv_qp_cap {
                max_send_wr: 4,
                max_recv_wr: 1,
                max_send_sge: 1,
                max_recv_sge: 1,
                max_inline_data: 0,
            };
            queues.sq_sig_all = 1;
            assert_eq!(ffi::rdma_create_ep(&mut id, address, ptr::null_mut(), &mut queues), 0);
            ffi::rdma_freeaddrinfo(address);
            let peer = Self(id);
            let mut parameters: ffi::rdma_conn_param = mem::zeroed();
            (parameters.private_data, parameters.private_data_len) = (greeting.as_ptr().cast(), greeting.len() as u8);
            (parameters.retry_count, parameters.rnr_retry_count) = (7, 7);
            (ffi::rdma_connect(id, &mut parameters) == 0).then_some(peer)
        }
    }

    /// Posts one work request, and returns the status that it completes with.
    fn post(&self, opcode: u32, bytes: &mut [u8], immediate: u32, (key, remote): (u32, u64)) -> u32 {
        // SAFETY: the id is connected, and `bytes` stays registered until the request has completed.
        unsafe {
            let region = ffi::rdma_reg_msgs(self.0, bytes.as_mut_ptr().cast(), bytes.len());
            assert!(!region.is_null());
            let mut segment =
                ffi::ibv_sge { addr: (*region).addr as u64, length: bytes.len() as u32, lkey: (*region).lkey };
            let mut request: ffi::ibv_send_wr = mem::zeroed();
            (request.opcode, request.sg_list, request.num_sge) = (opcode, &mut segment, 1);
            request.imm_data_invalidated_rkey_union.imm_data = immediate.to_be();
            (request.wr.rdma.rkey, request.wr.rdma.remote_addr) = (key, remote);
            assert_eq!(ffi::ibv_post_send((*self.0).qp, &mut request, &mut ptr::null_mut()), 0);
            let mut done: ffi::ibv_wc = mem::zeroed();
            wait_until("the request completes", || ffi::ibv_poll_cq((*self.0).send_cq, 1, &mut done) == 1);
            ffi::ibv_dereg_mr(region);
            done.status
        }
    }

    fn send(&self, bytes: &mut [u8], immediate: u32) -> u32 {
        self.post(ffi::ibv_wr_opcode::IBV_WR_SEND_WITH_IMM, bytes, immediate, (0, 0))
    }
}

impl Drop for BarePeer {
    fn drop(&mut self) {
        // SAFETY: this is the id's only owner.
        unsafe { ffi::rdma_destroy_ep(self.0) }
    }
}

const GREETING: &[u8] = b"nmdb\x01";

fn connect(daemon: &Daemon) -> BarePeer {
    let peer = BarePeer::connect(daemon.address("nmdb", "rdma"), GREETING).unwrap();
    wait_for_connections(daemon, 1);
    peer
}

fn wait_for_connections(daemon: &Daemon, count: u64) {
    let mut observer = daemon.client();
    wait_until(&format!("there are {count} peers"), || observer.status().unwrap()["rdma"]["connections"] == count);
}

#[test]
fn no_memory_of_the_daemon_is_open_to_remote_access() {
    let daemon = daemon_on("rdma").start();
    let regions: Vec<serde_json::Value> = serde_json::from_str(&run("rdma -j resource show mr")).unwrap();
    let own: Vec<_> = regions.iter().filter(|region| region["pid"] == daemon.pid()).collect();
    assert_eq!(own.len(), 1, "{regions:?}");
    let key = |name: &str| u32::from_str_radix(own[0][name].as_str().unwrap().trim_start_matches("0x"), 16).unwrap();
    // Soft RoCE gives a region a remote key only if it allows remote access.
    assert_eq!(key("rkey"), 0, "{own:?}");

    let peer = connect(&daemon);
    assert_eq!(own[0]["mrlen"], daemon.status()["rdma"]["registered_bytes"]);
    let status = peer.post(ffi::ibv_wr_opcode::IBV_WR_RDMA_WRITE, &mut [0; 64], 0, (key("lkey"), 0));
    assert_ne!(status, ffi::ibv_wc_status::IBV_WC_SUCCESS);
    drop(peer);
    wait_for_connections(&daemon, 0);
    client(&daemon.endpoint("rdma")).set("key", "value").unwrap();
}

#[test]
fn a_peer_that_breaks_the_rules_loses_only_its_own_connection() {
    let daemon = daemon_on("rdma").start();
    assert!(BarePeer::connect(daemon.address("nmdb", "rdma"), b"nmdb\x02").is_none());
    let offences: [fn(&BarePeer) -> u32; 3] = [
        |peer| peer.send(&mut [0], 1),
        |peer| peer.send(&mut [0; 9000], 0),
        |peer| peer.post(ffi::ibv_wr_opcode::IBV_WR_SEND, &mut [0], 0, (0, 0)),
    ];
    for offence in offences {
        let peer = connect(&daemon);
        offence(&peer);
        wait_for_connections(&daemon, 0);
    }
    client(&daemon.endpoint("rdma")).set("key", "value").unwrap();
}

#[test]
fn a_peer_that_posts_no_receives_is_dropped_while_an_idle_one_passes_its_probes() {
    let daemon = daemon_on("rdma").start();
    daemon.client().set("large", [1; 60_000]).unwrap();
    let peer = connect(&daemon);
    let (mut idle, mut observer) = (Messages::connect(&daemon.endpoint("rdma")), daemon.client());
    let get = request(1, GET, 0, &sized(&[b"large"]));
    wait_for_connections(&daemon, 2);
    peer.send(&mut frame(&get), 0);
    wait_for_connections(&daemon, 1);
    let before = observer.status().unwrap()["rdma"]["work_requests"].clone();
    wait_until("the idle client is probed", || observer.status().unwrap()["rdma"]["work_requests"] != before);
    assert!(idle.exchange(get) == reply(1, HIT, &[&[1; 60_000]]));
}

#[test]
fn too_low_a_limit_on_pinned_memory_stops_the_start_and_is_named() {
    let unprivileged = ["prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock"];
    let output = daemon_on("rdma").wrapper(unprivileged).refused();
    assert!(output.contains("4096 KiB") && output.contains("LimitMEMLOCK"), "{output}");
}
