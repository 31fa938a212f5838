//! The program in the cluster tests' pods: a counting origin, or a client that the test drives.
//! It also makes the traffic that the sidecar's build is guided by.

mod client;
mod fetch;
mod load;
mod origin;
mod rehearsal;
mod server;

use server::serve;

use anyhow::{Result, bail, ensure};
use hitlane_e2e::testbed::Fetch;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["origin"] => serve(origin::Origin::handle).await,
        ["client"] => serve(client::Client::handle).await,
        // One attempt, at once: a Job with this succeeds only if its sidecar was ready first.
        ["get", path] => {
            let answer = fetch::Http::default().fetch(&Fetch::get(path)).await;
            ensure!(answer.status == 200, "{answer:?}");
            Ok(())
        }
        ["get", path, socket] => {
            let mut socket = UnixStream::connect(socket).await?;
            let request = format!("GET {path} HTTP/1.1\r\nHost: pool\r\nConnection: close\r\n\r\n");
            socket.write_all(request.as_bytes()).await?;
            let mut response = Vec::new();
            socket.read_to_end(&mut response).await?;
            ensure!(
                response.starts_with(b"HTTP/1.1 200"),
                "{}",
                response.escape_ascii()
            );
            Ok(())
        }
        ["rehearse", hitlane, sidecar, requests] => {
            rehearsal::run(hitlane, sidecar, requests.parse()?).await
        }
        _ => bail!(
            "usage: hitlane-testbed origin | client | get PATH [SOCKET] | rehearse HITLANE SIDECAR REQUESTS"
        ),
    }
}
