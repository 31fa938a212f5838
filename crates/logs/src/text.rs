//! From a file as someone saved it to UTF-8 text: compression and encodings.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Enough for every signature, and to tell UTF-16 that has no byte-order mark.
const HEAD: u64 = 256;

/// Signatures of files that are not read, each with what to do about it.
const REFUSED: [(&[u8], &str); 4] = [
    (
        b"\x04\x22\x4d\x18",
        "it is compressed with lz4; unpack it with `lz4 -dc`",
    ),
    (
        b"PK\x03\x04",
        "it is a zip archive or a workbook; unpack it, or save it as CSV",
    ),
    (b"\xff\xfe\0\0", "it is UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is UTF-32; save it as UTF-8"),
];

type Source<'a> = Box<dyn Read + 'a>;

/// Unpacks gzip, xz, zstd and bzip2, converts UTF-16 and drops a byte-order mark, judging by content and never by
/// the file's name. Text in any other encoding passes through unchanged.
pub fn decode<'a>(source: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let (head, source) = peek(Box::new(source))?;
    let (head, source) = peek(match head.as_slice() {
        [0x1f, 0x8b, ..] => Box::new(Unpacked("gzip", flate2::read::MultiGzDecoder::new(source))),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(Unpacked(
            "xz",
            liblzma::read::XzDecoder::new_multi_decoder(source),
        )),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(Unpacked("zstd", zstd::Decoder::new(source)?)),
        // The digit is the level of compression. The first block's mark tells it from text.
        [b'B', b'Z', b'h', b'1'..=b'9', block @ ..]
            if block.starts_with(b"1AY&SY") || block.starts_with(b"\x17rE8P") =>
        {
            Box::new(Unpacked("bzip2", bzip2::read::MultiBzDecoder::new(source)))
        }
        _ => source,
    })?;
    if let Some(&(_, advice)) = REFUSED.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, advice));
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

/// A format's name and its decoder, whose errors come to say what is wrong with the file.
struct Unpacked<R>(&'static str, R);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(format, decoder) = self;
        decoder.read(buffer).map_err(|error| {
            let fault = match error.kind() {
                _ if error.raw_os_error().is_some() => return error,
                io::ErrorKind::UnexpectedEof => "cut short, as by a copy that did not finish",
                _ => "damaged",
            };
            let message = format!(
                "its {format} data is {fault} ({error}); `{format} -dc` unpacks what is left"
            );
            io::Error::new(error.kind(), message)
        })
    }
}

fn peek(mut source: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    source.by_ref().take(HEAD).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}
