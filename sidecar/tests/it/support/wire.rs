//! HTTP/1 by hand, so that tests see and control every byte.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

pub const HOST: &str = "example.test";

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub line: String,
    /// The head as it came.
    pub raw: Vec<u8>,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(held, _)| held == name)
            .map(|(_, value)| value.as_str())
            .collect()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn word(&self, index: usize) -> &str {
        self.line.split(' ').nth(index).unwrap_or_default()
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().unwrap()
    }

    pub fn server(&self) -> &str {
        self.header("hitlane-server")
            .unwrap_or_else(|| panic!("no member answered: {} {}", self.line, self.text()))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn over(socket: TcpStream) -> Self {
        socket
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        socket.set_nodelay(true).ok();
        Self(BufReader::new(socket))
    }

    pub fn connect(address: SocketAddr) -> Self {
        Self::over(TcpStream::connect(address).unwrap())
    }

    /// Writes, unless the peer has gone.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).ok();
        self
    }

    pub fn hang_up(&mut self) {
        self.0.get_ref().shutdown(std::net::Shutdown::Both).ok();
    }

    /// Sends a request with `more` header lines, and reads nothing.
    pub fn start(&mut self, method: &str, path: &str, more: &str) -> &mut Self {
        self.send(format!(
            "{method} {path} HTTP/1.1\r\nHost: {HOST}\r\n{more}\r\n"
        ))
    }

    pub fn ask(&mut self, method: &str, path: &str, more: &str) -> Message {
        self.start(method, path, more).answer()
    }

    pub fn get(&mut self, path: &str) -> Message {
        self.ask("GET", path, "")
    }

    pub fn finish_sending(&mut self) {
        self.0
            .get_ref()
            .shutdown(std::net::Shutdown::Write)
            .unwrap();
    }

    pub fn upload(&mut self, method: &str, path: &str, body: &str) -> Message {
        self.start(method, path, &format!("Content-Length: {}\r\n", body.len()))
            .send(body)
            .answer()
    }

    pub fn reply(&mut self, status: &str, more: &str, body: &str) {
        self.send(format!(
            "HTTP/1.1 {status}\r\nContent-Length: {}\r\n{more}\r\n{body}",
            body.len()
        ));
    }

    pub fn answer(&mut self) -> Message {
        self.try_answer().unwrap()
    }

    pub fn try_answer(&mut self) -> io::Result<Message> {
        let mut message = self.head()?;
        if !matches!(message.status(), 100..200 | 204 | 304) && !self.read_body(&mut message)? {
            self.0.read_to_end(&mut message.body)?;
        }
        Ok(message)
    }

    pub fn head(&mut self) -> io::Result<Message> {
        let mut raw = Vec::new();
        while !raw.ends_with(b"\r\n\r\n") {
            if self.0.read_until(b'\n', &mut raw)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let text = String::from_utf8_lossy(&raw);
        let mut lines = text.split("\r\n");
        Ok(Message {
            line: lines.next().unwrap().into(),
            headers: lines.filter_map(field).collect(),
            raw,
            ..Message::default()
        })
    }

    /// Whether the peer closes the connection with nothing more to say.
    pub fn is_closed(&mut self) -> bool {
        match self.0.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    /// Reads a body with a length or in chunks. Says whether the head announced either.
    pub fn read_body(&mut self, message: &mut Message) -> io::Result<bool> {
        if let Some(length) = message.header("content-length") {
            message.body = self.bytes(length.parse().unwrap())?;
        } else if message.header("transfer-encoding").is_some() {
            while let length @ 1.. = usize::from_str_radix(&self.line()?, 16).unwrap() {
                message.body.extend(self.bytes(length)?);
                self.line()?;
            }
            message.trailers = self.fields()?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub fn bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = line
            .strip_suffix(b"\r\n")
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(String::from_utf8_lossy(line).into_owned())
    }

    fn fields(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some(field) = field(&self.line()?) {
            fields.push(field);
        }
        Ok(fields)
    }
}

fn field(line: &str) -> Option<(String, String)> {
    let (name, value) = line.split_once(':')?;
    Some((name.to_ascii_lowercase(), value.trim().to_owned()))
}
