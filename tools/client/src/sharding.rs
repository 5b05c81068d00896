//! The original library's way of spreading keys over servers, as a little-endian client does it.
//! It is a poor hash, but existing data lies where it says.

use std::net::SocketAddr;

use crate::Endpoint;

/// A key belongs to the server at this number modulo the count of servers.
pub fn checksum(key: &[u8]) -> u32 {
    let half = key.len() / 2;
    let pairs = key.windows(2).take(half).map(|pair| u64::from(u16::from_le_bytes([pair[0], pair[1]])));
    let mut sum = pairs.sum::<u64>() + if key.len() % 2 == 1 { key[half].into() } else { 0 };
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u32)
}

/// Servers are sorted by carrier, then by address and port with their bytes reversed.
pub fn rank(endpoint: &Endpoint) -> (u8, Vec<u8>) {
    let reversed = |address: &SocketAddr| {
        let mut bytes = match address {
            SocketAddr::V4(address) => address.ip().octets().to_vec(),
            SocketAddr::V6(address) => address.ip().octets().to_vec(),
        };
        bytes.reverse();
        bytes.extend(address.port().to_le_bytes());
        bytes
    };
    match endpoint {
        Endpoint::Tipc { lower, .. } => (0, lower.to_be_bytes().to_vec()),
        Endpoint::Tcp(address) | Endpoint::Tls { address, .. } => (1, reversed(address)),
        Endpoint::Udp(address) => (2, reversed(address)),
        Endpoint::Sctp(address) => (3, reversed(address)),
        Endpoint::Rdma(address) => (4, reversed(address)),
        Endpoint::Unix(path) => (5, path.as_os_str().as_encoded_bytes().to_vec()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksums_are_those_of_the_original_library() {
        assert_eq!(checksum(b""), 0xffff_ffff);
        assert_eq!(checksum(b"a"), 0xffff_ff9e);
        assert_eq!(checksum(b"hello"), 0xffff_2dc6);
        assert_eq!(checksum(b"user:1001"), 0xffff_7a05);
        assert_eq!(checksum(b"user:2002"), 0xffff_7a05);
        assert_eq!(checksum(b"\xff\xfe\xfd\xfc\xfb\xfa"), 0xffff_0603);
    }

    #[test]
    fn servers_sort_as_in_the_original_library() {
        let sorted = "tipc://9,tipc://256,10.0.1.1:26112,10.0.1.1:26111,10.0.0.2:1,udp://10.0.0.1:1,sctp://10.0.0.1:1";
        assert!(
            sorted
                .split(',')
                .map(|text| text.trim().parse::<Endpoint>().unwrap())
                .is_sorted_by_key(|endpoint| rank(&endpoint))
        );
    }
}
