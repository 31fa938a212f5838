//! From a file as someone saved it to UTF-8 text: compression and encodings.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Enough for every signature, and to tell UTF-16 that has no byte-order mark.
const HEAD: u64 = 256;

/// Signatures of files that are not read, each with what to do about it.
const REFUSED: [(&[u8], &str); 5] = [
    (
        b"\x28\xb5\x2f\xfd",
        "it is compressed with zstd; unpack it with `zstd -dc`",
    ),
    (
        b"BZh9",
        "it is compressed with bzip2; unpack it with `bzip2 -dc`",
    ),
    (
        b"PK\x03\x04",
        "it is a zip archive or a workbook; unpack it, or save it as CSV",
    ),
    (b"\xff\xfe\0\0", "it is UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is UTF-32; save it as UTF-8"),
];

type Source<'a> = Box<dyn Read + 'a>;

/// Unpacks gzip and xz, converts UTF-16 and drops a byte-order mark, judging by content and never by
/// the file's name. Text in any other encoding passes through unchanged.
pub fn decode<'a>(source: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let (head, source) = peek(Box::new(source))?;
    let (head, source) = peek(match head.as_slice() {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(source)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            Box::new(liblzma::read::XzDecoder::new_multi_decoder(source))
        }
        _ => source,
    })?;
    if let Some((_, advice)) = REFUSED.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, *advice));
    }
    // ASCII in UTF-16 has a zero in every other byte.
    let zeros = |parity| {
        head.iter()
            .skip(parity)
            .step_by(2)
            .filter(|&&b| b == 0)
            .count()
    };
    let most = head.len() / 4;
    let unmarked = match (zeros(0) > most, zeros(1) > most) {
        (true, false) => Some(UTF_16BE),
        (false, true) => Some(UTF_16LE),
        _ => None,
    };
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(source))
}

fn peek(mut source: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    source.by_ref().take(HEAD).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}
