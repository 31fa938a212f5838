//! A Unix socket for clients, which spares each request two trips through the kernel's TCP stack.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use hitlane_daemon::Listener;
use tokio::net::{TcpStream, UnixListener};

/// Stands for the address that its clients lack. No TCP client has port 0.
pub(super) const PEER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

pub(crate) struct UnixSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl UnixSocket {
    /// Takes the place of a socket that nobody listens on, and of no other file. Like a port on
    /// loopback, it is open to every user who can reach it.
    pub(crate) fn bind(path: &Path) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
        let is_refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused) {
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        Ok(Self {
            listener,
            path: path.into(),
        })
    }
}

impl Listener for UnixSocket {
    /// Reading, peeking, writing, splicing and shutting down are the same calls on any stream socket,
    /// so one type serves for both kinds and the request path need not tell them apart.
    async fn next_connection(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let socket = OwnedFd::from(self.listener.accept().await?.0.into_std()?);
        Ok((TcpStream::from_std(socket.into())?, PEER))
    }

    fn name(&self) -> String {
        self.path.display().to_string()
    }
}
