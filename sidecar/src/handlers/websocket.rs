//! Finds where a member's WebSocket frames end, so that a drain can put a Close between two.

/// A Close frame with the status 1001, "going away" (RFC 6455).
pub(super) const GOING_AWAY: [u8; 4] = [0x88, 2, 0x03, 0xe9];

#[derive(Default)]
pub(super) struct Frames {
    /// The part of a frame's header that has passed.
    header: Vec<u8>,
    payload_left: u64,
    pub(super) has_closed: bool,
}

impl Frames {
    /// How many more bytes are sure to be of the frame that has begun. 0 means that none has.
    pub(super) fn left(&self) -> usize {
        let payload = usize::try_from(self.payload_left).unwrap_or(usize::MAX);
        payload.max(usize::from(!self.header.is_empty()))
    }

    pub(super) fn pass(&mut self, mut bytes: &[u8]) {
        while let Some((&byte, rest)) = bytes.split_first() {
            if self.payload_left > 0 {
                let count = self.left().min(bytes.len());
                self.payload_left -= count as u64;
                bytes = &bytes[count..];
                continue;
            }
            self.header.push(byte);
            bytes = rest;
            // A server's frames have no mask.
            self.payload_left = match self.header[1..] {
                [length @ ..126] => length.into(),
                [126, high, low] => u16::from_be_bytes([high, low]).into(),
                [_, a, b, c, d, e, f, g, h] => u64::from_be_bytes([a, b, c, d, e, f, g, h]),
                _ => continue,
            };
            self.has_closed |= self.header[0] & 0x0f == 8;
            self.header.clear();
        }
    }
}
