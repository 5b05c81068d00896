//! TLS 1.2 and 1.3 over a TCP socket, with rustls.

mod certificates;

use std::io::{self, BufRead, IoSlice, Write};
use std::net::Shutdown;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::poll::PollFlags;
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};
use socket2::Socket;

use self::certificates::Verifier;
use super::wait::Deadline;
use super::{Channel, is_transient};

/// Plain text that is encrypted at once, which bounds what a session holds for a peer that does not read.
const WRITE_BYTES_MAX: usize = 64 << 10;
/// rustls reads this much at a time, so a shorter read has emptied the socket.
const RUSTLS_READ_BYTES: usize = 4096;
/// Reads of the socket in one turn, which bounds the work that a peer can cause without sending plain text.
const READS_MAX: usize = 64;
const RECORD_BYTES_MAX: usize = 16 << 10;

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but aws-lc takes minutes to build")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Fails as a listener with these files would.
pub fn check_certificate(chain: &Path, key: &Path) -> io::Result<()> {
    Acceptor::load(chain, key).map(drop)
}

/// Whether a file could serve as the authorities that a client trusts.
pub fn check_authorities(path: &Path) -> io::Result<()> {
    Verifier::load(Some(path), provider()).map(drop)
}

/// A listener's certificate and key.
pub struct Acceptor {
    config: Arc<ServerConfig>,
    chain: PathBuf,
    key: PathBuf,
}

impl Acceptor {
    pub fn load(chain: &Path, key: &Path) -> io::Result<Self> {
        let identity = Arc::new(SingleCertAndKey::from(certificates::identity(chain, key, &provider())?));
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(identity);
        Ok(Self { config: Arc::new(config), chain: chain.into(), key: key.into() })
    }

    /// Reads the same files again.
    pub fn renewed(&self) -> io::Result<Self> {
        Self::load(&self.chain, &self.key)
    }

    pub fn accept(&self, socket: Arc<Socket>) -> io::Result<Session> {
        Ok(Session::new(socket, ServerConnection::new(self.config.clone()).map_err(io::Error::other)?.into()))
    }
}

pub struct Session {
    socket: Arc<Socket>,
    connection: Connection,
    /// The last read left plain text, or the end of the stream, inside rustls.
    has_input: bool,
}

impl Session {
    fn new(socket: Arc<Socket>, mut connection: Connection) -> Self {
        connection.set_buffer_limit(None);
        Self { socket, connection, has_input: false }
    }

    pub fn client(socket: Socket, host: &str, authorities: Option<&Path>) -> io::Result<Self> {
        let verifier = Arc::new(Verifier::load(authorities, provider())?);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
        let connection = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map(|builder| builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
            .and_then(|config| ClientConnection::new(Arc::new(config), name));
        Ok(Self::new(Arc::new(socket), connection.map_err(io::Error::other)?.into()))
    }

    /// Blocks until the server has proved who it is.
    pub fn handshake(mut self, deadline: Deadline) -> io::Result<Self> {
        loop {
            self.send_records()?;
            if self.has_output() {
                self.wait(PollFlags::POLLOUT, deadline)?;
            } else if self.connection.is_handshaking() {
                self.wait(PollFlags::POLLIN, deadline)?;
                match self.receive_records() {
                    Ok(0) => {
                        return Err(io::Error::other("the server closed the connection; does it speak TLS there?"));
                    }
                    Err(error) if !is_transient(&error) => return Err(error),
                    _ => {}
                }
            } else {
                self.has_input = true;
                return Ok(self);
            }
        }
    }

    fn receive_records(&mut self) -> io::Result<usize> {
        let count = self.connection.read_tls(&mut &*self.socket)?;
        if let Err(error) = self.connection.process_new_packets() {
            // The alert tells the peer why, if it can still be sent.
            let _ = self.send_records();
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("TLS failed: {}", certificates::explain(&error)),
            ));
        }
        Ok(count)
    }

    /// Sends what the socket takes now.
    fn send_records(&mut self) -> io::Result<()> {
        while self.connection.wants_write() {
            match self.connection.write_tls(&mut WithoutSignal(&self.socket)) {
                Err(error) if is_transient(&error) => break,
                result => result?,
            };
        }
        Ok(())
    }
}

impl Channel for Session {
    fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
        let room = max.min(buffer.capacity() - buffer.len());
        let (mut count, mut reads_left) = (0, READS_MAX);
        self.has_input = true;
        while count < room {
            let mut reader = self.connection.reader();
            match reader.fill_buf() {
                Ok([]) => break,
                Ok(text) => {
                    let len = text.len().min(room - count);
                    buffer.extend_from_slice(&text[..len]);
                    reader.consume(len);
                    count += len;
                }
                // Many clients close without notice. Every protocol here marks its own messages' ends.
                Err(error) if !is_transient(&error) => break,
                Err(error) if reads_left == 0 => {
                    self.has_input = false;
                    return if count > 0 { Ok(count) } else { Err(error) };
                }
                Err(_) => match self.receive_records() {
                    Ok(RUSTLS_READ_BYTES..) => reads_left -= 1,
                    Err(error) if !is_transient(&error) => return Err(error),
                    _ => reads_left = 0,
                },
            }
        }
        Ok(count)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut count = 0;
        self.send_records()?;
        while count < bytes.len() && !self.connection.wants_write() {
            count += self.connection.writer().write(&bytes[count..bytes.len().min(count + WRITE_BYTES_MAX)])?;
            self.send_records()?;
        }
        Ok(count)
    }

    fn finish(&mut self) -> io::Result<()> {
        self.connection.send_close_notify();
        self.send_records()?;
        if self.has_output() { Ok(()) } else { self.socket.shutdown(Shutdown::Write) }
    }

    fn socket(&self) -> Option<&Socket> {
        Some(&self.socket)
    }

    fn has_input(&self) -> bool {
        self.has_input
    }

    /// Beside the socket, rustls may hold a part of one record, and the text of another.
    fn has_arrived(&self, bytes: usize) -> bool {
        let beyond_one = bytes.saturating_sub(RECORD_BYTES_MAX);
        let unread = if self.has_input { beyond_one.saturating_sub(RECORD_BYTES_MAX) } else { beyond_one.max(1) };
        super::has_arrived(&self.socket, unread)
    }

    fn has_output(&self) -> bool {
        self.connection.wants_write()
    }
}

/// Writes without raising SIGPIPE, which a C program that uses the client library may not expect.
struct WithoutSignal<'a>(&'a Socket);

impl Write for WithoutSignal<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.send_vectored_with_flags(parts, libc::MSG_NOSIGNAL)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
