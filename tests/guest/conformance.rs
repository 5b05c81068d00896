//! The suite that `tests/system` runs over TCP, UDP and unix sockets, on the other carriers.

mod on_tipc {
    nmdb_tests::conformance_tests!("tipc");
}

mod on_sctp {
    nmdb_tests::conformance_tests!("sctp");
}

mod on_rdma {
    nmdb_tests::conformance_tests!("rdma");
}
