//! Who may see the names of keys and clients: those who could get them from `nmdb-cli top`.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use httparse::Header;
use nmdb_commands::Password;

/// A proxy sets one of these, and its clients may be anywhere.
const PROXY_HEADERS: [&str; 4] = ["forwarded", "x-forwarded-for", "x-real-ip", "via"];

/// How the default bucket's own listeners are reached.
#[derive(Clone, Copy)]
pub struct DataListeners {
    /// One for the nmdb protocol is on TCP, which any user of this host can connect to.
    pub has_tcp: bool,
    pub has_tls: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Names {
    Shown,
    NeedPassword,
    WrongPassword,
    /// The password would cross the network as plain text, which the server's TLS is there to prevent.
    NeedTunnel,
    /// With no password, nothing tells an operator from anyone else.
    OnlyLocal,
}

impl DataListeners {
    /// `password` is the default bucket's.
    pub fn judge(self, password: Option<&Password>, peer: IpAddr, headers: &[Header<'_>]) -> Names {
        let header = |name: &str| headers.iter().find(|it| it.name.eq_ignore_ascii_case(name)).map(|it| it.value);
        let is_local = peer.to_canonical().is_loopback();
        let Some(password) = password else {
            let is_direct = PROXY_HEADERS.into_iter().all(|name| header(name).is_none());
            let may_see = self.has_tcp && is_local && is_direct && header("host").is_some_and(names_loopback);
            return if may_see { Names::Shown } else { Names::OnlyLocal };
        };
        match header("authorization").map(offered_password) {
            _ if self.has_tls && !is_local => Names::NeedTunnel,
            None => Names::NeedPassword,
            Some(Some(offered)) if password.is(&offered) => Names::Shown,
            Some(_) => Names::WrongPassword,
        }
    }
}

/// Any other name could be a foreign web site's, which has been pointed at this host.
fn names_loopback(host: &[u8]) -> bool {
    let host = str::from_utf8(host).unwrap_or_default();
    let name = host.rsplit_once(':').filter(|_| !host.ends_with(']')).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// From HTTP's basic scheme, with any user name.
fn offered_password(authorization: &[u8]) -> Option<Vec<u8>> {
    let (_, encoded) =
        authorization.split_at_checked(6).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"basic "))?;
    let pair = STANDARD.decode(encoded.trim_ascii()).ok()?;
    pair.splitn(2, |&byte| byte == b':').nth(1).map(<[u8]>::to_vec)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: DataListeners = DataListeners { has_tcp: true, has_tls: false };

    fn judge(listeners: DataListeners, password: Option<&Password>, peer: &str, headers: &[(&str, &str)]) -> Names {
        let headers: Vec<_> = headers.iter().map(|(name, value)| Header { name, value: value.as_bytes() }).collect();
        listeners.judge(password, peer.parse().unwrap(), &headers)
    }

    #[test]
    fn without_a_password_only_a_browser_on_this_host_sees_names() {
        for host in ["localhost", "LOCALHOST:9260", "127.0.0.1:9260", "[::1]", "[::1]:9260"] {
            assert_eq!(judge(PLAIN, None, "::ffff:127.0.0.1", &[("Host", host)]), Names::Shown, "{host}");
        }
        let local = ("Host", "localhost");
        for (listeners, peer, headers) in [
            (PLAIN, "192.0.2.1", &[local][..]),
            (PLAIN, "127.0.0.1", &[]),
            (PLAIN, "127.0.0.1", &[("Host", "localhost.example:9260")]),
            (PLAIN, "127.0.0.1", &[local, ("X-Forwarded-For", "192.0.2.1")]),
            (DataListeners { has_tcp: false, ..PLAIN }, "127.0.0.1", &[local]),
        ] {
            assert_eq!(judge(listeners, None, peer, headers), Names::OnlyLocal, "{peer} {headers:?}");
        }
    }

    #[test]
    fn a_password_is_asked_of_everybody_and_with_tls_taken_only_from_this_host() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "a:b\n").unwrap();
        let (password, tls) = (Password::read(file.path()).unwrap(), DataListeners { has_tls: true, ..PLAIN });
        let [right, wrong] = [":a:b", "a:b"].map(|pair| format!("Basic {}", STANDARD.encode(pair)));
        for (listeners, peer, header, expected) in [
            (PLAIN, "127.0.0.1", ("Host", "localhost"), Names::NeedPassword),
            (PLAIN, "192.0.2.1", ("Authorization", &*right), Names::Shown),
            (PLAIN, "127.0.0.1", ("Authorization", &*wrong), Names::WrongPassword),
            (PLAIN, "127.0.0.1", ("Authorization", "Basic \u{e9}"), Names::WrongPassword),
            (tls, "192.0.2.1", ("Authorization", &*right), Names::NeedTunnel),
            (tls, "127.0.0.1", ("Authorization", &*right), Names::Shown),
        ] {
            assert_eq!(judge(listeners, Some(&password), peer, &[header]), expected, "{peer} {header:?}");
        }
    }
}
