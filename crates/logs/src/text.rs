//! From a file as someone saved it to UTF-8 text: compression and encodings.

use std::io::{self, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use infer::archive;
use liblzma::read::XzDecoder;

/// Enough for every signature.
const HEAD: u64 = 256;

type Source<'a> = Box<dyn Read + 'a>;

/// Unpacks gzip, xz, zstd and bzip2, whatever the file's name, and follows a byte-order mark. Text with none
/// passes through unchanged.
pub fn decode<'a>(mut source: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let mut head = Vec::new();
    source.by_ref().take(HEAD).read_to_end(&mut head)?;
    let source = Cursor::new(head.clone()).chain(source);
    let refuse = |advice| Err(io::Error::new(io::ErrorKind::InvalidData, advice));
    let unpacked: Source<'a> = if archive::is_gz(&head) {
        Box::new(Unpacked("gzip", flate2::read::MultiGzDecoder::new(source)))
    } else if archive::is_xz(&head) {
        Box::new(Unpacked("xz", XzDecoder::new_multi_decoder(source)))
    } else if archive::is_zst(&head) {
        Box::new(Unpacked("zstd", zstd::Decoder::new(source)?))
    } else if archive::is_bz2(&head) {
        Box::new(Unpacked("bzip2", bzip2::read::MultiBzDecoder::new(source)))
    } else if archive::is_lz4(&head) {
        return refuse("it is compressed with lz4; unpack it with `lz4 -dc`");
    } else if archive::is_zip(&head) {
        return refuse("it is a zip archive or a workbook; unpack it, or save it as CSV");
    } else {
        Box::new(source)
    };
    Ok(DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(unpacked))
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
