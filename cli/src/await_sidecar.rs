//! `hitlane await-sidecar`: the init container that stands in for the sidecar's startup probe on
//! clusters where the kubelet cannot be trusted with one.

use std::{net::SocketAddr, time::Duration};

use anyhow::bail;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

const POLL: Duration = Duration::from_millis(200);
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// The command line of `hitlane await-sidecar`.
#[derive(clap::Args)]
pub struct Args {
    /// The sidecar's --admin address
    admin: SocketAddr,
}

/// Returns once the sidecar is ready. As with the probe, there is no giving up.
pub async fn run(args: Args) -> anyhow::Result<()> {
    // A container's first process gets only the signals that it handles.
    let terminated = hitlane_sidecar::signals::terminated();
    eprintln!("waiting for the container hitlane-sidecar, whose log says what it lacks");
    let ready = async {
        while !matches!(
            timeout(ANSWER_WITHIN, is_ready(args.admin)).await,
            Ok(Ok(true))
        ) {
            sleep(POLL).await;
        }
    };
    tokio::select! {
        () = ready => Ok(()),
        () = terminated => bail!("stopped before the sidecar was ready"),
    }
}

async fn is_ready(admin: SocketAddr) -> std::io::Result<bool> {
    let mut stream = TcpStream::connect(admin).await?;
    let mut status = [0; 12];
    let request = b"GET /readyz HTTP/1.1\r\nhost: sidecar\r\n\r\n";
    stream.write_all(request).await?;
    stream.read_exact(&mut status).await?;
    Ok(status == *b"HTTP/1.1 200")
}
