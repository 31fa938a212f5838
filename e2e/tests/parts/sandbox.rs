//! A machine of its own for each test: the examples' fixed ports are free there, nothing can leave
//! it, and every process ends with the test.

use std::fs::{self, File};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{checkout, output};
use hitlane_e2e::{until, write_at_once};

const INSIDE: &str = "HITLANE_E2E_SANDBOX";

/// The names that resolve there.
const HOSTS: &str = "127.0.0.1 localhost origin\n127.0.0.2 hub blobs\n127.0.0.14 named.test\n";

const SETUP: &str = r#"
ip link set lo up
mount -t tmpfs tmpfs /dev/shm
mount --bind "$HITLANE_E2E_SANDBOX/hosts" /etc/hosts
"$@"
"#;

/// Runs the calling test again, in new network, mount and process namespaces.
pub fn sandbox(test: impl FnOnce() -> Result<()>) -> Result<()> {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let folder = tempfile::tempdir()?;
    // Caches give up root before they read their files.
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755))?;
    fs::write(folder.path().join("hosts"), HOSTS)?;
    let name = std::thread::current()
        .name()
        .context("a test's thread has its name")?
        .to_owned();
    let output = Command::new("unshare")
        .args([
            "--net",
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
            "sh",
            "-ec",
            SETUP,
            "-",
        ])
        .arg(std::env::current_exe()?)
        .args(["--ignored", "--nocapture", "--exact", &name])
        .env(INSIDE, folder.path())
        .env("XDG_STATE_HOME", folder.path())
        .output()?;
    let printed = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    if output.status.success() && printed.contains("1 passed") {
        printed
            .lines()
            .filter(|line| line.starts_with("  "))
            .for_each(|line| println!("{line}"));
        return Ok(());
    }
    for entry in fs::read_dir(&folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "log") {
            let log = fs::read_to_string(&path).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            println!(
                "--- {}\n{}",
                path.display(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
    anyhow::bail!("{printed}")
}

/// A path in the test's own folder.
pub fn path(name: &str) -> PathBuf {
    Path::new(&std::env::var_os(INSIDE).expect("only inside a sandbox")).join(name)
}

/// Writes a file in the test's folder, all at once.
pub fn write(name: &str, text: &str) -> Result<PathBuf> {
    fs::create_dir_all(path(name).parent().context("a folder")?)?;
    Ok(write_at_once(&path(""), name, text)?)
}

/// The text of a file in the test's folder, such as a program's log.
pub fn written(name: &str) -> Result<String> {
    fs::read_to_string(path(name)).with_context(|| name.to_owned())
}

/// The text of a file in the checkout.
pub fn read(file: &str) -> Result<String> {
    fs::read_to_string(checkout(file)).with_context(|| file.to_owned())
}

/// `text` with `from` replaced. It fails if an example has changed so that there is no `from`.
pub fn edit(text: &str, from: &str, to: &str) -> Result<String> {
    ensure!(text.contains(from), "{from:?} is not in:\n{text}");
    Ok(text.replace(from, to))
}

/// A server, which crashes when this is dropped. Its log is shown if the test fails.
pub struct Process(Child);

impl Process {
    /// Starts it, and waits until it listens on `address`.
    pub fn start(name: &str, command: &mut Command, address: &str) -> Result<Self> {
        let log = File::options()
            .create(true)
            .append(true)
            .open(path(&format!("{name}.log")))?;
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        let mut process = Self(
            command
                .spawn()
                .with_context(|| format!("starting {command:?}"))?,
        );
        let exit = until(&format!("{name} listens"), || {
            match process.0.try_wait()? {
                None => Ok(TcpStream::connect(address).map(|_| None)?),
                exit => Ok(exit),
            }
        })?;
        ensure!(exit.is_none(), "{name} ended: {exit:?}");
        Ok(process)
    }

    /// Sends it SIGTERM, and waits for its end.
    pub fn terminate(&mut self) -> Result<()> {
        output(&format!("kill -TERM {}", self.id()))?;
        Ok(self.0.wait().map(drop)?)
    }

    /// Signals it, and its children: Varnish serves from one.
    pub fn signal(&self, name: &str) -> Result<()> {
        output(&format!("pkill -{name} -P {}", self.id())).ok();
        output(&format!("kill -{name} {}", self.id())).map(drop)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
