//! Sockets and bytes, for tests that check a wire format without the client library.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};

use crate::{PATIENCE, repository};

/// A TCP connection without Nagle, on which no call waits for ever.
#[track_caller]
pub fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect_timeout(&address, PATIENCE).expect("the server accepts");
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

#[track_caller]
pub fn connect_udp(address: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// A free loopback address, for programs that cannot take port 0. It lies below the ports that the kernel hands out, so
/// no other socket takes it while its program is away.
pub fn free_address() -> SocketAddr {
    const PORTS: std::ops::Range<u32> = 13_000..25_000;
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next = |_| {
        let turn = (std::process::id() % 120 * 100 + TAKEN.fetch_add(1, Ordering::Relaxed)) % PORTS.len() as u32;
        TcpListener::bind(("127.0.0.1", (PORTS.start + turn) as u16)).and_then(|listener| listener.local_addr()).ok()
    };
    PORTS.into_iter().find_map(next).expect("a free port")
}

#[track_caller]
pub fn read_bytes(stream: &mut impl Read, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    stream.read_exact(&mut bytes).expect("the server sends a whole reply");
    bytes
}

/// Reads until the peer closes or resets the stream, and returns what came first.
#[track_caller]
pub fn read_until_closed(stream: &mut impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    match stream.read_to_end(&mut bytes) {
        Err(error) if error.kind() != ErrorKind::ConnectionReset => panic!("the stream stayed open: {error}"),
        _ => bytes,
    }
}

/// An nmdb request without a length prefix.
pub fn request(id: u32, command: u16, flags: u16, payload: &[u8]) -> Vec<u8> {
    [&(1 << 28 | id).to_be_bytes()[..], &command.to_be_bytes(), &flags.to_be_bytes(), payload].concat()
}

/// A classic payload: the size of each field, then the fields.
pub fn sized(fields: &[&[u8]]) -> Vec<u8> {
    let sizes = fields.iter().flat_map(|field| (field.len() as u32).to_be_bytes());
    sizes.chain(fields.concat()).collect()
}

/// An nmdb message with the length prefix that streams need.
pub fn frame(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32 + 4).to_be_bytes(), message].concat()
}

/// The next nmdb message on a stream, without its length prefix.
#[track_caller]
pub fn read_frame(stream: &mut impl Read) -> Vec<u8> {
    let length = u32::from_be_bytes(read_bytes(stream, 4).try_into().unwrap());
    read_bytes(stream, length as usize - 4)
}

/// Sends one nmdb message on a stream and returns the next one received.
#[track_caller]
pub fn exchange(stream: &mut (impl Read + Write), message: &[u8]) -> Vec<u8> {
    stream.write_all(&frame(message)).expect("the server reads");
    read_frame(stream)
}

#[track_caller]
pub fn exchange_udp(socket: &UdpSocket, message: &[u8]) -> Vec<u8> {
    socket.send(message).expect("the datagram fits");
    let mut reply = vec![0; 1 << 16];
    let size = socket.recv(&mut reply).expect("the server answers");
    reply.truncate(size);
    reply
}

#[track_caller]
pub fn unhex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter(|&c| c != ' ').map(|c| c.to_digit(16).expect("hex") as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// One exchange recorded from the original server, without length prefixes.
pub struct Vector {
    pub name: String,
    pub send: Vec<u8>,
    pub expect: Vec<u8>,
}

/// The recorded exchanges. They start from an empty database and build on each other.
pub fn vectors() -> Vec<Vector> {
    let lines = std::fs::read_to_string(repository("tests/data/nmdb-vectors.jsonl")).unwrap();
    let parse = |line| {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        let text = |field: &str| line[field].as_str().unwrap();
        Vector { name: text("name").into(), send: unhex(text("send")), expect: unhex(text("expect")) }
    };
    lines.lines().map(parse).collect()
}
